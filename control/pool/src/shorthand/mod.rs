//! The methods of [`Pool`](crate::Pool) that programs outside this workspace use. Each only calls a function of another
//! module, and applies the plan that it gets.

mod devices;
mod jobs;
mod pools;
mod remote;
mod volumes;
