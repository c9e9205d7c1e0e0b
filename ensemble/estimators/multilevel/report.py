"""The report's card and section on a multilevel estimate."""

from collections.abc import Iterator

from ensemble.core.rounding import figure
from ensemble.plotting.figures import curves
from ensemble.plotting.report.estimates import EstimatorReport
from ensemble.plotting.report.markup import card, figures, paragraph, table

_HEADINGS = {
    "mean": "mean",
    "variance": "variance",
    "difference_mean": "mean of change",
    "difference_variance": "variance of change",
    "kurtosis": "kurtosis",
    "consistency": "consistency",
    "cost": "nominal cost",
    "seconds": "seconds each",
}


class MultilevelReport(EstimatorReport):
    title = "Multilevel Monte Carlo"
    gives_the_mean = True

    def card(self) -> str:
        numbers = self.numbers
        name = self.options.get("output") or "the model's output"
        answer = f"{figure(numbers['estimate'], 5)} ± {figure(numbers['standard_error'], 2)}"
        text = f"The mean of {name} and its standard error, with a bias of about {figure(numbers['bias'], 2)}."
        tone = "good" if numbers["converged"] else "notice"
        return card("Multilevel estimate", answer, f"{text} {numbers['statement']}", tone)

    def section(self) -> Iterator[str]:
        alpha, beta, gamma = (figure(self.numbers[rate], 2) for rate in ("alpha", "beta", "gamma"))
        yield paragraph(
            f"With each finer level, the mean change in the output falls at the rate α = {alpha}, its variance falls "
            f"at β = {beta}, and the time for a sample grows at γ = {gamma}. A rate of 1 is a factor of 2 for each "
            "level. Treat the estimate with care if a consistency is above 1 (two levels disagree on the same mean) "
            "or a kurtosis is above 100 (a few samples dominate the variance)."
        )
        columns = self.numbers["table"]
        rows = []
        for level, samples in enumerate(columns["samples"]):
            cells = [figure(columns[key][level], 4) for key in _HEADINGS]
            rows.append([str(level), f"{samples:,.0f}", *cells])
        yield table(rows, ["level", "samples", *_HEADINGS.values()])
        yield figures([curves.multilevel(self.results, of) for of in ("mean", "variance", "samples")])


REPORT = MultilevelReport
