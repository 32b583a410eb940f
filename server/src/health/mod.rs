//! The one verdict on the node's health, which every view shows.
