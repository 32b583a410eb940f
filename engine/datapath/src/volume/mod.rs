//! Volumes: their maps of layers, and the lanes that carry out I/O and background work by those maps.

pub mod lane;
pub mod map;
