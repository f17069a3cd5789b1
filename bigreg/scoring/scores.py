"""A fitted model's scores: each case's gradient, from which every sandwich covariance is summed."""

from dataclasses import dataclass, replace

from bigreg.design.block import Basis, DesignBlock
from bigreg.formula.design import Variable
from bigreg.numerics.arrays import Floats
from bigreg.passes.rules import columns_read
from bigreg.passes.scan import Scan
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.variables import RowVariables


@dataclass(frozen=True)
class Scores:
    """Gives the scores of a run of rows, in the coordinates of the basis."""

    predictor: Predictor
    basis: Basis

    def of(self, variables: RowVariables) -> tuple[DesignBlock, Floats]:
        """As `Predictor.scores`, with 0 on the rows that were not fitted."""
        block, scale = self.predictor.scores(variables)
        if block is not variables.block:
            block = replace(block, dense=variables.on_fitted(block.dense))
        return self.basis.of(block), variables.on_fitted(scale)

    def whitened(self, products: Floats) -> Floats:
        """Turn cross-products of the scores into coordinates where the information is the identity."""
        return self.basis.whitened(self.basis.whitened(products).T)

    def scan(self, rescan: Rescan[Scorable], *keys: Variable) -> Scan[RowVariables]:
        """The pass, which also reads these variables."""
        for variable in keys:
            rescan.prepare_for(variable)
        # A model's own matrix of scores has its dummies laid out.
        wide = self.basis.is_rotated or type(self.predictor).scores is not Predictor.scores
        return replace(rescan.scan(wide), keyed=bool(keys)).including(columns_read(*keys))
