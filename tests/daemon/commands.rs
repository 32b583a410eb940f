//! A command does all that it was asked or nothing, and its dry run agrees with it.
