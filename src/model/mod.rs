//! Sizing formulas.
