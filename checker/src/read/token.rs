//! The numbers and strings of EDN and JSON.

use crate::Value;

/// The number that a token spells. One with an integer's value is that integer.
pub(super) fn number(token: &str) -> Option<Value> {
    /// Beyond this, a float no longer holds every integer.
    const EXACT: f64 = (1u64 << 53) as f64;
    let bare = token.strip_suffix(['N', 'M']).unwrap_or(token);
    if let Ok(n) = bare.parse() {
        return Some(Value::Int(n));
    }
    let unsigned = bare.strip_prefix(['-', '+']).unwrap_or(bare);
    let is_digits = |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    let is_exotic = unsigned
        .strip_prefix("0x")
        .is_some_and(|digits| is_digits(digits, 16))
        || unsigned
            .split_once('/')
            .is_some_and(|(a, b)| is_digits(a, 10) && is_digits(b, 10));
    match bare.parse::<f64>() {
        Ok(x) if x.fract() == 0.0 && x.abs() < EXACT => Some(Value::Int(x as i64)),
        Err(_) if !is_exotic => None,
        _ => Some(Value::Number(bare.into())),
    }
}

/// The text between a string's quotes, with its escapes resolved.
pub(super) fn unescape(raw: &str) -> Option<String> {
    let mut units = Vec::with_capacity(raw.len());
    let mut chars = raw.chars();
    while let Some(c) = chars.next() {
        let c = match c {
            '\\' => match chars.next()? {
                'u' => {
                    let digits = (0..4).map(|_| chars.next()?.to_digit(16));
                    units.push(
                        digits
                            .into_iter()
                            .try_fold(0, |unit, digit| Some(unit << 4 | digit? as u16))?,
                    );
                    continue;
                }
                'n' => '\n',
                't' => '\t',
                'r' => '\r',
                'b' => '\u{8}',
                'f' => '\u{c}',
                same @ ('"' | '\\' | '/') => same,
                _ => return None,
            },
            plain => plain,
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}
