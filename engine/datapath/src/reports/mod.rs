//! What the layers count and find out, for management to read.

pub mod check_report;
pub mod permanent_errors;
pub mod stats;
pub mod utilization;
