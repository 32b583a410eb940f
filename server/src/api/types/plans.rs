//! What a dry run answers.
