//! Sizes as people write and read them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

/// A number of bytes. `K`, `M`, `G`, `T`, `P` and `KiB`... are powers of 1024; `KB`... of 1000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(SizeVisitor)
    }
}

/// Only an error that is raised in a visitor gets the key and the line of its value.
struct SizeVisitor;

impl de::Visitor<'_> for SizeVisitor {
    type Value = Size;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a size, such as 500M")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Size, E> {
        Ok(Size(bytes))
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not a size, such as 500M or 1.5T");
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let number: f64 = text[..digits].parse().map_err(|_| invalid())?;
        let unit = text[digits..].trim().to_ascii_lowercase();
        let factor = match unit.as_bytes() {
            [] | [b'b'] => 1.0,
            [prefix, rest @ ..] => {
                let power = b"kmgtp".iter().position(|p| p == prefix).ok_or_else(invalid)?;
                let base: f64 = match rest {
                    b"" | b"i" | b"ib" => 1024.0,
                    b"b" => 1000.0,
                    _ => return Err(invalid()),
                };
                base.powi(power as i32 + 1)
            }
        };
        let bytes = number * factor;
        if bytes < u64::MAX as f64 { Ok(Self(bytes.round() as u64)) } else { Err(invalid()) }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10) as usize;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
        let number = self.0 as f64 / (1u64 << (10 * power)) as f64;
        out.pad(&format!("{number:.*} {unit}", usize::from(power > 0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_binary_unless_they_end_in_a_plain_b() {
        for (text, bytes) in [("12", 12), ("1.5K", 1536), ("2 GiB", 2 << 30), ("3mb", 3_000_000)] {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
        for text in ["", "G", "-1", "1X", "1Gx", "1.2.3", "99999999P"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_show_one_decimal() {
        assert_eq!(format!("{} {} {}", Size(0), Size(1023), Size(3 << 19)), "0 B 1023 B 1.5 MiB");
    }
}
