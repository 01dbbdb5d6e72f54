"""Which values a tuning keeps, and whether they beat the user's own."""

from lightning_bilevel.gain import Gain, Wording, measure_gain
from lightning_bilevel.tuning.history import Record, StudyHistory

LEAST_BUDGET, _BUDGET_A_SEED, _MOST_SEEDS = 6, 8, 5


def check_seeds(budget: int) -> int:
    """On how many new seeds the start and the best values are repeated. That takes about a quarter of the budget."""
    return min(max(budget // _BUDGET_A_SEED, 1), _MOST_SEEDS)


def conclude(history: StudyHistory, doubt: str, again: str) -> tuple[Record, Gain]:
    """`doubt` says why no rows were held out, and `again` how to continue the tuning."""
    (start, *_), best, sign = history.finished, history.best, history.objective.sign
    assert best is not None
    if best.is_start:
        return best, Gain(False, "No training was better than the start.")
    gain = _gain(history, best, doubt, again)
    lead = [sign * (old.overall_score - new.overall_score) for old, new in [(start, best), *history.pairs()]]
    if start.is_start and (lead[0] < 0 or sum(lead) < 0 or gain.harmed):
        why = "The search's best did not hold up on all the validation rows and seeds, so your own values are kept."
        return start, Gain(False, f"{gain} {why}" if gain.helped is False else why)
    return best, gain


def _gain(history: StudyHistory, best: Record, doubt: str, again: str) -> Gain:
    (monitor, mode, _), chosen = history.objective, [history.finished[0], best]
    pairs = history.pairs() if best.random else [chosen]  # Another seed would give the same trainings.
    if not pairs:
        if any(check.status == "failed" for check in history.checks.values()):
            return Gain(None, f"A repeat on another seed failed. To try it again, run {again}. {doubt}".rstrip())
        wanted = f"That takes `trainings={max(len(history.finished) + 2, LEAST_BUDGET)}`."
        return Gain(None, f"The gain was not checked on another seed. {wanted} {doubt}".rstrip())
    before, after = ([pair[side].held_out or [pair[side].score] for pair in pairs] for side in (0, 1))
    name = (f"`{monitor}`" if monitor else "the upper loss") + ("" if doubt else " on the held-out rows")
    more = f"`trainings={_BUDGET_A_SEED * (len(pairs) + 1)}` would check on one more seed."
    wording = Wording(more_seeds=f"Most of the noise is between seeds. {more}" if len(pairs) < _MOST_SEEDS else "")
    # The search's own seed had a part in the choice, so it counts towards the noise alone.
    by_seed = [[pair[side].score for pair in [chosen, *pairs]] for side in (0, 1)]
    return measure_gain(before, after, name, mode, wording, by_seed, doubt)
