"""The regret benchmark's tables. Results map a policy's name to arrays [cases, worlds, replicas]."""

import numpy as np
from _bench import interval, print_table

VW = "Vowpal Wabbit"


def better(means, *prefixes):
    """The values of the best policy whose name has one of the prefixes. None if a prefix is missing."""
    groups = [[values for name, values in means.items() if name.startswith(prefix)] for prefix in prefixes]
    return min((values for group in groups for values in group), key=np.mean) if all(groups) else None


def target(claim, ours, theirs, limit):
    """A row of the table of targets: the ratio of means, with a paired bootstrap over instances or tables."""
    if ours is None or theirs is None:
        return []
    if not len(theirs) or theirs.mean() <= 0:
        return [[claim, f"≤ {limit:g}", "", "", "", "no positive regret to compare with"]]
    picks = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
    below, ratio = theirs[picks].mean(1), ours.mean() / theirs.mean()
    spread = ""
    if len(ours) > 1 and below.min() > 0:
        spread = "{:.2f} to {:.2f}".format(*np.quantile(ours[picks].mean(1) / below, [0.025, 0.975]))
    over = f"{(ours > limit * theirs).sum()} of {len(ours)}"
    verdict = "met" if ratio <= limit else "**missed**"
    return [[claim, f"≤ {limit:g}", f"{ratio:.2f}", spread, over, verdict]]


def print_targets(rows, unit):
    if rows:
        print_table("Targets", ["Ratio", "Target", "Measured", "95% interval", f"{unit} over it", ""], rows)


def report_worlds(results, columns):
    def show(title, key, form):
        rows = [[name, *map(form, values[key].swapaxes(0, 1))] for name, values in results.items()]
        print_table(title, ["", *columns], rows)

    show("Mean regret, with 95% intervals over instances", "regret", lambda v: interval(v.mean(1)))
    show("The worst replica's regret", "regret", lambda v: f"{v.max():,.0f}")
    show(
        "The worst replica's share of optimal play in the last 1,000 rounds",
        "optimal",
        lambda v: f"{v.min():.2f}",
    )
    rows, unknown = [], []
    for j, world in enumerate(columns):
        means = {name: values["regret"][:, j].mean(1) for name, values in results.items()}
        ucb = better(means, "LinUCB")
        for name in [name for name in means if name.startswith("Guarded") and "no pool" not in name]:
            if world == "Stochastic":
                rows += target(f"{world}: {name} / LinUCB", means[name], ucb, 1.5)
            elif world in ("Phased", "Drifting"):
                peer = better(means, "LinUCB", VW)
                rows += target(f"{world}: {name} / the better of LinUCB and {VW}", means[name], peer, 0.5)
            elif ucb is not None:
                rows += target(
                    f"{world}: {name} / LinUCB, where positive", means[name][ucb > 0], ucb[ucb > 0], 1
                )
        for name in ("Guarded", "LinearFTRL"):
            pair = means.get(f"{name}, no pool"), means.get(name)
            unknown += target(f"{world}: {name}, no pool / pool", *pair, 1.5)
    print_targets(rows + unknown, "Instances")


def report_tables(results, columns):
    losses = {name: values["loss"][:, 0] for name, values in results.items()}
    rows = [
        [name, *(interval(v, ".3f") for v in (*values, values.mean(0)))] for name, values in losses.items()
    ]
    print_table("Mean loss, with 95% intervals over replicas", ["", *columns, "Mean"], rows)
    rows = [[name, *(f"{v.max():.3f}" for v in values)] for name, values in losses.items()]
    print_table("The worst replica's mean loss", ["", *columns], rows)
    means = {name: values.mean(1) for name, values in losses.items()}
    ucbs = [values for name, values in means.items() if name.startswith("LinUCB")]
    peers = {"LinUCB": np.min(ucbs, 0) if ucbs else None, VW: means.get(VW)}
    rows, each = [], []
    for name, peer, limit in [("Guarded", "LinUCB", 1.05), ("Guarded", VW, 1), ("LinearFTRL", VW, 1.1)]:
        if row := target(f"{name} / {peer}", means.get(name), peers[peer], limit):
            rows += row
            each.append([f"{name} / {peer}", *(f"{ratio:.2f}" for ratio in means[name] / peers[peer])])
    print_targets(rows, "Tables")
    if each:
        print_table("The ratios, table by table", ["", *columns], each)


def report_tuning(suite, results):
    """Worlds differ in scale, so each counts by its logarithm. Regret under 10 is as good as none."""
    scores = {
        name: np.log(v["regret"].mean((0, 2)).clip(10)).mean() if suite == "worlds" else v["loss"].mean()
        for name, v in results.items()
    }
    print(f"\nBest on the {suite}: {min(scores, key=scores.get)}")
