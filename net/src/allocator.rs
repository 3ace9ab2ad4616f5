//! Has mimalloc give free memory back to the system.

/// mimalloc returns memory that has been free for a second, but looks only when something more is freed. An idle
/// process would keep the memory of its last burst for good, so some thread should call this now and then.
#[allow(unsafe_code)]
pub fn release_free_memory() {
    // SAFETY: it takes no pointer, frees nothing that is in use, and may be called on any thread.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
