//! What a change would do, worked out before anything is written.
