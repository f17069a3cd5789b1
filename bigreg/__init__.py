from bigreg.errors import BigregError, BigregWarning, DataError, FormulaError, ModelError

__all__ = ["BigregError", "BigregWarning", "DataError", "FormulaError", "ModelError"]
