"""Markdown tables of the results. Validation data chooses the settings; figures are test data's."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean, geometric_mean, median, stdev

from benchmarks.pages import table
from benchmarks.sweep.ablations import ABLATIONS
from benchmarks.sweep.methods import BY_BATCH_SIZE, COMPARED, IN_BFLOAT16, METHODS, PEERS, USUAL
from benchmarks.sweep.race import Lap
from benchmarks.sweep.results import Results, badness
from benchmarks.sweep.search import EQUAL_STEPS
from benchmarks.sweep.tasks import HARD, LARGE, PRETRAINED, SET_ASIDE, WIDE
from benchmarks.sweep.tasks.language_models import NextToken

Column = Callable[[str], float]
"""A ratio for each task; NaN where a run is missing."""


def make_tables(results: Results, laps: Mapping[str, Lap]) -> dict[str, str]:
    """Return each table by the name of its place in the documentation."""

    def over(method: str, base: str) -> Column:
        return lambda task: _loss(results, task, method) / _loss(results, task, base)

    def over_best_peer(task: str) -> float:
        return over("proxsoap", best_peer(results, task))(task)

    def of_lap(figure: Callable[[Lap], float]) -> Column:
        """A run that never reached AdamW's loss has no ratio, and leaves its column no mean."""
        return lambda task: figure(laps[task]) if task in laps and laps[task].reached else math.nan

    ratios = {
        "ProxSOAP ÷ best peer": over_best_peer,
        "ProxSOAP ÷ AdamW": over("proxsoap", "adamw"),
        "ProxAdam ÷ AdamW": over("proxadam", "adamw"),
    }
    race = {
        "Gradients ÷ AdamW's": of_lap(lambda lap: lap.share),
        "Wall time ÷ AdamW's": of_lap(lambda lap: lap.seconds / lap.adamw_seconds),
    }
    averages = {
        "ProxSOAP: averaged ÷ decayed": over("proxsoap-average", "proxsoap"),
        "ProxAdam: averaged ÷ decayed": over("proxadam-average", "proxadam"),
        "Averaged ProxSOAP ÷ tuned Schedule-Free": over("proxsoap-average", "schedulefree"),
    }
    tuning = ["proxsoap", "proxadam", "adamw", "adamw-usual", "muon", "prodigy"]
    return {
        "headline": _headline(results, ratios),
        "ratios": _ratios(results, USUAL, ratios),
        "hard-ratios": _ratios(results, HARD, ratios),
        "guess": _guesses(results),
        "gan": _losses(results, ["gan"], ["proxsoap-gan", "proxadam-gan", "adamw-gan"]),
        "ablation": _ablation(results),
        "race": _ratios(results, USUAL, race) + _unreached(results, laps),
        "large-race": _large_race(results, laps),
        "break-even": _break_even(results, laps),
        "average": _ratios(results, USUAL, averages),
        "bfloat16": _bfloat16(results),
        "loss": _losses(results, [*USUAL, *HARD], ["proxsoap", "proxadam", *PEERS]),
        "settings": _settings(results, [*USUAL, *HARD, *LARGE], PEERS),
        "fine-tuning-ratios": _ratios(results, PRETRAINED, ratios),
        "fine-tuning-loss": _losses(results, PRETRAINED, tuning),
        "fine-tuning-settings": _settings(results, PRETRAINED, ["adamw", "muon"]),
        "forgetting": _forgetting(results, ["start", *tuning]),
        "inner": _inner(results),
        "plain": _losses(results, ["mlp", "cnn", "pinn"], ["adamw", "sppm", "lsvrp"]),
        "stiff": _stiff(results),
    }


def best_peer(results: Results, task: str) -> str:
    runs = {name: results.chosen(task, name) for name in PEERS}
    return min(PEERS, key=lambda name: badness(runs[name]) if runs[name] else math.inf)


def _loss(results: Results, task: str, method: str) -> float:
    outcomes = results.chosen(task, method)
    mean = fmean(outcome.test_loss for outcome in outcomes) if outcomes else math.nan
    return math.inf if outcomes and math.isnan(mean) else mean


def _title(results: Results, task: str) -> str:
    return results.tasks[task].title + " †" * (task in SET_ASIDE)


def _filled(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return table(header, (row for row in rows if any(row[1:])))


def _ratio(value: float) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "diverged"
    return f"{value:.2g}" if value < 0.1 else f"{value:,.{2 if value < 100 else 0}f}"


def _mean(
    column: Column, tasks: Iterable[str], kind: Callable[[list[float]], float] = geometric_mean
) -> float:
    """Over all of them or none, so that a missing run cannot flatter it."""
    values = [column(task) for task in tasks if task != WIDE]
    return kind(values) if all(value > 0 for value in values) else math.nan


def _ratios(results: Results, tasks: Sequence[str], columns: Mapping[str, Column]) -> str:
    sets = {"**Geometric mean**": tasks}
    for name, kept in {
        "… without the stiff equation": [task for task in tasks if task != "pinn"],
        "… without the GAN": [task for task in tasks if task != "gan"],
        "… of those set aside": [task for task in tasks if task in SET_ASIDE],
    }.items():
        if 1 < len(kept) < len(tasks):
            sets[name] = kept
    rows = [[_title(results, t), *(_ratio(c(t)) for c in columns.values())] for t in tasks]
    rows += [[name, *(_ratio(_mean(c, sets[name])) for c in columns.values())] for name in sets]
    rows.append(["**Median**", *(_ratio(_mean(c, tasks, median)) for c in columns.values())])
    return _filled(["Task", *columns], rows)


def _guesses(results: Results) -> str:
    def cell(task: str, method: str) -> str:
        warned = [outcome.warned for outcome in results.chosen(task, method)]
        ratio = _loss(results, task, method) / _loss(results, task, "adamw")
        some = "" if all(warned) else f" in {sum(warned)} of {len(warned)} runs"
        return _ratio(ratio) + f", with a warning{some}" * any(warned)

    names = "proxsoap-guess", "proxadam-guess"
    rows = ([_title(results, t), *(cell(t, name) for name in names)] for t in COMPARED)
    return _filled(["Task", *(f"{METHODS[name].title} ÷ AdamW" for name in names)], rows)


def _ablation(results: Results) -> str:
    def cell(rule: str, method: str) -> str:
        def ratio(task: str) -> float:
            without = _loss(results, task, f"{method}-no-{rule}")
            return without / _loss(results, task, f"{method}-guess")

        tasks = ABLATIONS[rule].tasks
        if math.isnan(mean := _mean(ratio, tasks)):
            return ""
        worst = max(tasks, key=ratio)
        if len(tasks) == 1 or mean == math.inf:
            return f"{_ratio(mean)} ({results.tasks[worst].title})"
        return f"{_ratio(mean)}; {_ratio(ratio(worst))} ({results.tasks[worst].title})"

    names = "proxsoap", "proxadam"
    rows = ([a.title, *(cell(rule, name) for name in names)] for rule, a in ABLATIONS.items())
    return _filled(["Without", *(METHODS[name].title for name in names)], rows)


def _forgetting(results: Results, methods: Sequence[str]) -> str:
    def cell(task: str, method: str) -> str:
        return _summary(outcome.test_metric for outcome in results.chosen(task, method))

    tasks = (name for name, task in results.tasks.items() if isinstance(task, NextToken))
    rows = ([_title(results, t), *(cell(t, name) for name in methods)] for t in tasks)
    return _filled(["Task", *(METHODS[name].title for name in methods)], rows)


def _headline(results: Results, columns: Mapping[str, Column]) -> str:
    """The tasks that had no part in choosing the defaults come first."""
    usual = [task for task in (*USUAL, *HARD, *PRETRAINED) if task not in (*SET_ASIDE, WIDE)]
    rows = [[_title(results, t), *(_ratio(c(t)) for c in columns.values())] for t in SET_ASIDE]
    if not any(math.isnan(column(task)) for column in columns.values() for task in usual):
        rows.append([f"{len(usual)} other tasks, median"])
        rows[-1] += [_ratio(median(map(column, usual))) for column in columns.values()]
        rows.append(["… the worst of them"])
        worst = ((column, max(usual, key=column)) for column in columns.values())
        rows[-1] += [f"{_ratio(column(t))} ({results.tasks[t].title})" for column, t in worst]
    return _filled(["Task", *columns], rows)


def _unreached(results: Results, laps: Mapping[str, Lap]) -> str:
    titles = ", ".join(results.tasks[task].title for task, lap in laps.items() if not lap.reached)
    return titles and f"\n\nAdamW's loss was not reached on: {titles}."


def _large_race(results: Results, laps: Mapping[str, Lap]) -> str:
    def row(task: str, lap: Lap) -> list[str]:
        losses = _cell(results, task, "proxsoap", lap.share), _cell(results, task, "adamw")
        ratios = map(_ratio, (lap.share, lap.seconds / lap.adamw_seconds))
        return [
            results.tasks[task].title,
            *losses,
            *(ratios if lap.reached else ["not reached"] * 2),
        ]

    header = ["ProxSOAP's loss", "AdamW's loss", "Gradients ÷ AdamW's", "Wall time ÷ AdamW's"]
    return table(["Task", *header], (row(task, laps[task]) for task in LARGE if task in laps))


def _break_even(results: Results, laps: Mapping[str, Lap]) -> str:
    def row(name: str, lap: Lap) -> list[str]:
        task, multiple = results.tasks[name], lap.break_even()
        batch = max(float(f"{multiple * task.batch_size:.2g}"), 1)
        pays = f"{batch:,.0f}" if math.isfinite(batch) else "no saving in gradients"
        return [task.title, f"{task.batch_size:,}", _ratio(lap.overhead), pays]

    rows = (row(task, laps[task]) for task in (*LARGE, *USUAL) if task in laps)
    return table(["Task", "Batch", "Update ÷ gradient", "Pays from a batch of"], rows)


def _summary(values: Iterable[float]) -> str:
    """Return mean ± standard deviation, under one power of ten if the mean is tiny."""
    sample = list(values)
    if failures := sum(not math.isfinite(value) for value in sample):
        return f"{failures} of {len(sample)} diverged"
    if not sample:
        return ""
    figures = [fmean(sample), *([stdev(sample)] if len(sample) > 1 else [])]
    if 0 < figures[0] < 0.01:
        power = int(f"{figures[0]:.1e}".partition("e")[2])
        return f"({' ± '.join(f'{figure / 10**power:.1f}' for figure in figures)})e{power}"
    return " ± ".join(f"{figure:.{3 if figures[0] < 10 else 0}f}" for figure in figures)


def _cell(results: Results, task: str, method: str, share: float = 1) -> str:
    return _summary(outcome.test_loss for outcome in results.chosen(task, method, share))


def _losses(results: Results, tasks: Iterable[str], methods: Sequence[str]) -> str:
    rows = ([_title(results, t), *(_cell(results, t, m) for m in methods)] for t in tasks)
    return _filled(["Task", *(METHODS[name].title for name in methods)], rows)


def _settings(results: Results, tasks: Sequence[str], peers: Sequence[str]) -> str:
    def cell(task: str, method: str) -> str:
        if (best := results.best(task, method)) is None:
            return ""
        tried = len(results.by_setting(task, method))
        text = ", ".join(filter(None, [f"{best.lr:g}", best.variant])) + f" ({tried})"
        return f"**{text}**" if method == best_peer(results, task) else text

    tuned = [name for name in peers if METHODS[name].tuned]
    rows = ([_title(results, t), *(cell(t, name) for name in tuned)] for t in tasks)
    return _filled(["Task", *(METHODS[name].title for name in tuned)], rows)


def _inner(results: Results) -> str:
    rows = (
        [
            f"{results.tasks[task].title}, batch {results.tasks[task].batch_size}: "
            + METHODS[name].title,
            _cell(results, task, f"{name}-lbfgs"),
            _cell(results, task, name, EQUAL_STEPS),
            _cell(results, task, name),
        ]
        for task in BY_BATCH_SIZE
        for name in ("proxsoap", "proxadam")
    )
    return _filled(["Run", "L-BFGS", "Default, as many steps", "Default, as many gradients"], rows)


def _bfloat16(results: Results) -> str:
    def cells(task: str, name: str) -> list[str]:
        full, halved = name, f"{name}-bfloat16"
        change = _loss(results, task, halved) / _loss(results, task, full) - 1
        return [_cell(results, task, full), "" if math.isnan(change) else f"{change:+.1%}"]

    names = "proxsoap", "proxadam"
    header = [title for name in names for title in (METHODS[name].title, "With bfloat16 state")]
    rows = ([_title(results, t), *(c for n in names for c in cells(t, n))] for t in IN_BFLOAT16)
    return _filled(["Task", *header], rows)


def _stiff(results: Results) -> str:
    def row(name: str) -> list[str]:
        errors = (outcome.test_metric for outcome in results.chosen("pinn", name))
        return [METHODS[name].title, _cell(results, "pinn", name), _summary(errors)]

    names = "sppm-deep", "lbfgs", "proxsoap", "soap", "adamw"
    return _filled(["Optimizer", "Loss", "Relative error of the solution"], map(row, names))
