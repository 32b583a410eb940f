//! The released interface stays.
