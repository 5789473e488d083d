//! Giving freed memory back to the system.
//!
//! glibc keeps an arena for each thread, at the largest size that it ever had. Bursts fall on other
//! threads each time, so a node's memory would creep up for hours.

use std::time::Duration;

const TRIM_EVERY: Duration = Duration::from_secs(3);

#[allow(unsafe_code, reason = "only a C function does this")]
pub(super) async fn keep_trimmed() {
    loop {
        tokio::time::sleep(TRIM_EVERY).await;
        // SAFETY: it takes no pointers, and may be called from any thread.
        let _ = tokio::task::spawn_blocking(|| unsafe { libc::malloc_trim(0) }).await;
    }
}
