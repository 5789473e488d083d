#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| circlet_checker_fuzz::run(
    bytes,
    Some(circlet_checker::Format::Edn)
));
