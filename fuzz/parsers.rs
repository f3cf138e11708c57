//! Fuzzes the parser that the variable `PARSER` names.
#![no_main]

use std::sync::LazyLock;

use baton::internals::fuzz;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("PARSER").as_deref() {
    Ok("envelope") => fuzz::envelope,
    Ok("json") => fuzz::json,
    Ok("glob") => fuzz::glob,
    Ok("path_pattern") => fuzz::path_pattern,
    Ok("selector") => fuzz::selector,
    Ok("redact") => fuzz::redact,
    Ok("statsd") => fuzz::statsd,
    Ok("headers") => fuzz::headers,
    Ok("batch") => fuzz::batch,
    Ok("segment") => fuzz::segment,
    _ => panic!("PARSER must name one of the files in seeds/"),
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| PARSER(data));
