"""A channel: one data set, with its reco bins and the simulation of its signal."""

from dataclasses import dataclass

from gpunfold.basics.arrays import Array
from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.response import Response

# The name of the only channel, where the user has named none.
SINGLE = ""


@dataclass(frozen=True, eq=False)
class Channel:
    """One data set. The response of a control region is zero."""

    # None where the reco bins have no edges.
    edges: Binning | None
    response: Response
    # The simulated truth behind the response; None for a response that is exact.
    generated: Array | None = None
    # The simulation on its own truth bins, where those are finer or reach further.
    fine_counts: FineCounts | None = None
    simulated_reco: Array | None = None

    @property
    def n_reco(self) -> int:
        return len(self.response.matrix)

    @property
    def bins(self) -> Binning:
        """The reco bins, numbered if they have no edges."""
        return Binning.numbered(self.n_reco) if self.edges is None else self.edges

    @property
    def has_signal(self) -> bool:
        return bool(self.response.matrix.any())
