"""What the certificate found, and the same in words."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """Three figures for one point, and what they mean. `print` it.

    Attributes:
        feasibility: ‖∇_y g‖, less what bounds and proximal terms cancel.
        stationarity: The least ‖d + Jλ‖ over λ and over the subgradients d found nearby.
        min_curvature: The least eigenvalue of ∇²_yy g.
        upper_gradient_norm: ‖d‖, which `stationarity` is judged against.
        feasible: Whether y is a stationary point of the lower loss.
        stationary: Whether no feasible move lowers the upper loss, to first order.
        lower_minimum: Whether the lower loss curves downwards in no direction of y.
        stationarity_converged: If False, `stationarity` is only an upper bound.
        curvature_converged: If False, `min_curvature` is only an upper bound.
        data: What the figures were measured on.
        plateau: Whether the point is stationary only because x has stopped mattering.
        fall: How much lower f was found to be at a feasible point nearby, or zero. At a stationary point that shows a
            saddle or a maximum of f.
        gradient_evaluations: What the examination cost.
        out_of_budget: Whether `max_gradient_evaluations` cut it short.
    """

    feasibility: float
    stationarity: float
    min_curvature: float
    upper_gradient_norm: float
    feasible: bool
    stationary: bool
    lower_minimum: bool
    stationarity_converged: bool
    curvature_converged: bool
    data: str
    plateau: bool = False
    fall: float = 0.0
    gradient_evaluations: int = 0
    out_of_budget: bool = False

    @property
    def solved(self) -> bool:
        """Whether the point is shown to be a local minimum of both losses, and on no plateau."""
        lower = self.feasible and self.lower_minimum and self.curvature_converged
        return lower and self.stationary and not (self.fall or self.plateau)

    @property
    def verdict(self) -> str:
        """The findings in plain words."""
        if self.solved:
            return "Solved: y is at a minimum of the lower loss, and no move nearby lowers the upper loss."
        faults, doubts = [], []
        if self.plateau:
            faults.append(
                "The point is on a plateau: x has gone where it no longer matters to the upper loss, as under a "
                "penalty that is all but zero or has crushed y. Compare f with that of a moderate x."
            )
        if not self.feasible:
            faults.append("The point is not feasible: the lower loss still has a gradient in y.")
        if not self.lower_minimum:
            where = "y is at a saddle or a maximum of" if self.feasible else "y is near a saddle or a maximum of"
            faults.append(f"The lower loss curves downwards: {where} it.")
        if self.fall and self.stationary and not self.plateau:
            faults.append("The point is a saddle or a maximum of the upper loss, which is lower nearby.")
        if not self.stationary and (self.fall or (self.stationarity_converged and self.feasible)):
            faults.append("The point is not stationary: the upper loss can still fall.")
        if not (self.stationary or self.stationarity_converged):
            doubts.append("The iteration for stationarity has not converged, so that figure is an upper bound.")
        if not self.curvature_converged:
            doubts.append("The iteration for curvature has not converged, so that figure is an upper bound.")
        if self.out_of_budget:
            doubts = ["The budget of gradient evaluations ran out before the examination was complete."]
        return " ".join(["Not solved." if faults else "Undecided.", *faults, *doubts])

    def figures(self) -> str:
        """The three figures, one a line."""
        bound = {True: "", False: "at most "}
        return (
            f"  feasibility    {self.feasibility:.3g}\n"
            f"  stationarity   {bound[self.stationarity_converged]}{self.stationarity:.3g}"
            f" (the upper gradient's norm is {self.upper_gradient_norm:.3g})\n"
            f"  min_curvature  {bound[self.curvature_converged]}{self.min_curvature:.3g}"
        )

    def __str__(self) -> str:
        hint = "\nA trained network seldom passes. `refit_gain` says whether its x helped."
        is_network = "samples" in self.data and not (self.feasible and self.lower_minimum)
        return f"Certificate, on {self.data}:\n{self.figures()}\n{self.verdict}{hint * is_network}"
