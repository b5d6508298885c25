//! Writes a stamp to JSON as text, since it has more digits than Lua's JSON keeps.

use serde::{Deserialize, Deserializer, Serializer, de::Error};

pub fn serialize<S: Serializer>(stamp: &u64, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(stamp)
}

pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    String::deserialize(input)?.parse().map_err(D::Error::custom)
}
