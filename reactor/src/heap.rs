//! The C library's heap.

/// Gives the system the pages that have been freed between allocations that last. Threads that allocate wait for it, so it is
/// for after a large job such as a recovery.
pub fn release_free_heap() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
