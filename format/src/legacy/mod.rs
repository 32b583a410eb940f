//! Format 1, as far as it takes to recover a pool of that format and to make it one of format 2.

mod layout;
mod tables;

pub use layout::{Band, Layout, table_pages};
pub use tables::{DirectoryEntry, LEAF_ENTRIES, LEAVES_PER_PAGE, LeafEntry, NO_ROW, ROWS_PER_BITMAP_PAGE};
pub use tables::{pages_of, redo};
