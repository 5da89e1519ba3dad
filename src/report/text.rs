//! Numbers and peers' text, written for people.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use indicatif::HumanCount;

pub(crate) fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

/// "1 link" or "2 links".
pub(super) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// As in "2024-05-17 09:30:00", in UTC.
pub(super) fn date_and_time(at: SystemTime) -> String {
    /// A damaged capture can state a time past the year 9999, which has no such form.
    const LAST: Duration = Duration::from_secs(253_402_300_799);
    let at = at.clamp(SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH + LAST);
    humantime::format_rfc3339_seconds(at).to_string().replace('T', " ").replace('Z', "")
}

pub(super) fn bytes(number: u64) -> String {
    ByteSize(number).to_string()
}

pub(super) fn share(part: u64, whole: u64) -> String {
    if whole == 0 { "-".to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

pub(super) fn span(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

/// Spells out every character that could steer a terminal or turn the text around it.
pub(super) fn inert(text: &str) -> String {
    let is_active = |character: char| {
        character.is_control()
            || matches!(character, '\u{61C}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(
            |character| {
                if is_active(character) { character.escape_default().to_string() } else { character.into() }
            },
        )
        .collect()
}
