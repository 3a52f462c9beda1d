"""Each kind of hypothesis about a study's levels, in words that keep their meaning when the study is changed."""


def hypotheses(study, model):
    labels = [f"`{level}`" for level in study.levels]
    a, b, c = labels[:3]
    less, rising, bent = ("<", "increasing", "concave") if study.sign > 0 else (">", "decreasing", "convex")
    unit = study.unit

    def gap(high, low):
        return f"({high} - {low})" if study.sign > 0 else f"({low} - {high})"

    kinds = {
        "chain": f" {less} ".join(labels),
        "reversed": f" {less} ".join(reversed(labels)),
        "tree": f"{a} {less} ({b}, {c})",
        "equality": f"{a} = {b} = {c}",
        "mixed": f"{a} = {b} {less} {c}",
        "redundant": f"{a} {less} {c}; {a} {less} {b} {less} {c}",
        "constant": f"{gap(c, a)} > {0.1 * unit}",
        "margin": f"{a} {less} {b}; {b} - {0.2 * unit * study.sign} {less} {c}",
        "range": f"{-0.6 * unit} < {gap(b, a)} < {0.9 * unit}",
        "abs": f"abs({b} - {a}) < {0.8 * unit}",
        "ratio": f"{gap(b, a)} / {gap(c, a)} < 0.8",
        "product": f"{gap(b, a)} * {gap(c, b)} > 0",
    }
    if "cov" not in model.options:  # bare estimates have no factor
        factor = f"g[{', '.join(labels)}]"
        kinds |= {"shape": f"{rising}({factor})", "bend": f"{bent}({factor})"}
        peak, winner = ("peak", "highest") if study.sign > 0 else ("valley", "lowest")
        kinds |= {"peak": f"{peak}({factor})", "winner": f"{winner}({factor})"}
        kinds["shape with a margin"] = f"{rising}({factor}, margin={0.05 * unit})"
    if model.has_second_factor:
        kinds["for each"] = f"{kinds['shape']} for each s"
    return kinds
