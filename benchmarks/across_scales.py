"""Every public call but the long run, on linear networks across scales (`tests/scales.py`).

python benchmarks/across_scales.py [--models 500] [--seed 1] [--only limit]

It counts each call's right answers, incomplete results, errors and wrong answers, and fails if any is wrong. A call
is skipped where it does not apply, or where one exact path would have over 10⁴ events.
"""

import collections
import sys
import time
from pathlib import Path

import click

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import scales  # noqa: E402

KINDS = ("right", "incomplete", "error", "wrong", "skipped")


@click.command(help=__doc__)
@click.option("--models", default=500)
@click.option("--first", default=0, help="The number of the first model.")
@click.option("--seed", default=1)
@click.option("--only", multiple=True, type=click.Choice(list(scales.CHECKS)), help="Make only these calls.")
def main(models: int, first: int, seed: int, only: tuple[str, ...]) -> None:
    verdicts: dict[str, list[scales.Verdict]] = {name: [] for name in only or scales.CHECKS}
    seconds = dict.fromkeys(verdicts, 0.0)
    for index in range(first, first + models):
        trial = scales.draw(seed, index)
        for name, own in verdicts.items():
            started = time.process_time()
            verdict = scales.CHECKS[name](trial)
            spent = time.process_time() - started
            own.append(verdict)
            seconds[name] += spent
            click.echo(f"{index:3} {name} {verdict.kind} {verdict.miss:.2f} {spent:.2f} s {verdict.note}", err=True)

    click.echo(f"{'':24}" + "".join(f"{heading:>11}" for heading in (*KINDS, "seconds", "bars hold")))
    for name, own in verdicts.items():
        counts = collections.Counter(verdict.kind for verdict in own)
        line = f"{name:24}" + "".join(f"{counts[kind]:11}" for kind in KINDS) + f"{seconds[name]:11.0f}"
        answers = [verdict for verdict in own if verdict.kind in ("right", "wrong")]
        if name.startswith("estimate") and answers:
            line += f"{sum(map(scales.has_held, answers)) / len(answers):11.1%}"
        click.echo(line)
    sys.exit(int(any(verdict.kind == "wrong" for own in verdicts.values() for verdict in own)))


if __name__ == "__main__":
    main()
