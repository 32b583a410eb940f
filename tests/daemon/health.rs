//! Every view tells the truth about each bad state.
