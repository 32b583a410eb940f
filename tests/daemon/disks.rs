//! No disk is taken twice, and none is overwritten by accident.
