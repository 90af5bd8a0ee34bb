"""The results as Markdown tables, with each target's verdict, and as a plot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from benchmarks.peers.contenders import CLASSIC, CONVO, CREATE, EVERYONE, OLD_CREATE, PEERS, POST, Contender
from benchmarks.peers.rows import CHATS, Results

TITLES = {
    "long": "200 messages",
    "short": "20 messages",
    "tools": "Tool calls",
    "stream": "Streaming",
    "anthropic": "Anthropic",
    "group": "10-agent group",
    "start": "Start to first reply, s",
    "import": "Import ConversableAgent, s",
    "crowd": "1,000 chats: replies a second",
    "crowd memory": "1,000 chats: peak MB",
    "docker warm": "Docker: warm block, ms",
    "docker start": "Docker: start plus stop, ms",
}
# The figure, whom it is compared with, and the most that Convo's may be as a share of the best of theirs.
_TARGETS: list[tuple[str, Sequence[Contender], float]] = [
    ("long", PEERS, 1 / 10),
    ("long", [POST], 1.5),
    ("long", [CREATE], 1 / 7),
    ("long", [OLD_CREATE], 1 / 7),
    *((row, PEERS, 1) for row in ("short", "tools", "stream", "anthropic", "group", "start")),
    ("import", [CLASSIC], 1 / 5),
    ("crowd", PEERS, 3),
    ("crowd memory", PEERS, 1),
    ("docker warm", [CLASSIC], 1),
    ("docker start", [CLASSIC], 1 / 5),
]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    top = [f"## {title}", "", f"| {' | '.join(head)} |", "|---" * len(head) + "|"]
    return "\n".join([*top, *lines]) if lines else ""


def _cell(results: Results, figure: str, contender: Contender) -> str:
    if contender.name in results.failures.get(figure.split()[0], {}):
        return "cannot"
    if (median := results.median(figure, contender)) is None:
        return ""
    values = results.samples[figure][contender.name]
    return _number(median) + (f" ({_number(min(values))}-{_number(max(values))})" if len(values) > 1 else "")


def _figures(results: Results, title: str, figures: Iterable[str]) -> str:
    shown = [figure for figure in figures if figure in results.samples]
    rows = [[c.label, *(_cell(results, figure, c) for figure in shown)] for c in EVERYONE]
    head = ["", *(TITLES[figure.removesuffix(" cpu")] for figure in shown)]
    return _table(title, head, (row for row in rows if any(row[1:])))


def _verdicts(results: Results) -> Iterator[list[str]]:
    for figure, rivals, bound in _TARGETS:
        theirs = {c: value for c in rivals if (value := results.median(figure, c))}
        if not theirs or (ours := results.median(figure, CONVO)) is None:
            continue
        more = figure == "crowd"
        if figure.startswith("crowd"):
            # The target's memory is that of the peer whose throughput is best.
            best = max(theirs, key=lambda contender: results.median("crowd", contender) or 0)
        else:
            best = min(theirs, key=lambda contender: theirs[contender])
        ratio = ours / theirs[best]
        met = ratio >= bound if more else ratio <= bound
        met = met and not (figure == "import" and results.median("import sdks", CONVO))
        target = f"{'at least' if more else 'at most'} {bound:.2g}"
        yield [TITLES[figure], best.label, f"{ratio:.2f}", target, "met" if met else "**missed**"]


def _growth(results: Results) -> Iterator[list[str]]:
    for length in (100, 1000, 10_000):
        ms, kb = (results.median(f"growth {unit} {length}", CONVO) for unit in ("ms", "kb"))
        if ms and kb:
            yield [f"{length:,}", _number(ms), _number(kb), _number(ms * 1000 / kb)]


def markdown(results: Results, contenders: Sequence[Contender], machine: str) -> str:
    labels = {contender.name: contender.label for contender in EVERYONE}
    failures = [
        [labels[name], row, why.replace("|", "/")]
        for row, by_name in results.failures.items()
        for name, why in by_name.items()
    ]
    parts = [
        "# Beside other libraries",
        "`python -m benchmarks.peers` writes this page. [The benchmarks](benchmarks.md) have its method.",
        f"{machine} Figures are medians, with the range of the rounds in brackets.",
        _table("Targets", ["Work", "Against", "Convo's over theirs", "Target", ""], _verdicts(results)),
        _figures(results, "Milliseconds for each reply", CHATS),
        _figures(
            results, "CPU milliseconds for each reply", (f"{row} cpu" for row in (*CHATS, "crowd"))
        ).replace(TITLES["crowd"], "1,000 chats"),
        _figures(results, "Starting, and many chats at once", list(TITLES)[len(CHATS) : -2]),
        _figures(results, "Running code", list(TITLES)[-2:]),
        _table("One long chat", ["Messages", "ms for a reply", "KB sent", "µs for a KB"], _growth(results)),
        _table("Not done", ["", "Row", "Why"], failures),
        _table("SDKs", ["", "openai", "anthropic"], ([c.label, *c.sdk_versions()] for c in contenders)),
    ]
    return "\n\n".join(part for part in parts if part) + "\n"


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [figure for figure in (*CHATS, "start", "crowd", "crowd memory") if figure in results.samples]
    if not shown:
        return
    columns = min(len(shown), 3)
    lines = -(-len(shown) // columns)
    picture = Figure(figsize=(4.6 * columns, 2.9 * lines), layout="constrained")
    for place, figure in enumerate(shown, 1):
        axes = picture.add_subplot(lines, columns, place)
        values = {c: value for c in EVERYONE if (value := results.median(figure, c)) is not None}
        order = sorted(values, key=lambda contender: values[contender], reverse=figure != "crowd")
        colours = ["#1f6feb" if c is CONVO else "#8c959f" if c in PEERS else "#d0d7de" for c in order]
        bars = axes.barh([c.label for c in order], [values[c] for c in order], color=colours)
        axes.bar_label(bars, [_number(values[c]) for c in order], padding=3, fontsize=8)
        axes.set_title(TITLES[figure] + ", ms a reply" * (figure in CHATS), fontsize=10, loc="left")
        axes.margins(x=0.18)
        axes.tick_params(labelsize=8, left=False, bottom=False, labelbottom=False)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    picture.savefig(path, dpi=110)
