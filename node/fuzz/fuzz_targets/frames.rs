//! Feeds the frame decoder. From `node/`, with cargo-fuzz installed:
//!
//! ```sh
//! CIRCLET_FUZZ_CORPUS=fuzz/corpus/frames cargo test --lib garbled_frames    # writes seeds
//! cargo fuzz run --sanitizer none frames
//! ```

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    circlet_node::fuzz_frames(bytes);
});
