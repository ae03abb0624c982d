//! The setting for stripes with parity, and what a cluster can lose.

use std::fmt;
use std::str::FromStr;

use ropewalk_rope::stripe::Code;
use serde::{Deserialize, Serialize};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

/// Whether titles are kept as stripes, and with how much parity. It is written `off`, or as in `4+2`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Parity(#[doc(hidden)] pub Option<Code>);

impl fmt::Display for Parity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(code) => code.fmt(f),
            None => f.write_str("off"),
        }
    }
}

impl FromStr for Parity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let code = (text != "off").then(|| text.parse()).transpose();
        code.map(Self).map_err(|remedy| format!("{remedy}, or \"off\""))
    }
}

impl TryFrom<String> for Parity {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Parity> for String {
    fn from(parity: Parity) -> Self {
        parity.to_string()
    }
}

impl ToSchema for Parity {}

impl PartialSchema for Parity {
    fn schema() -> RefOr<Schema> {
        let meaning = "`K+M`, such as `4+2`, for stripes of K units of data and M of parity; or `off`.";
        let pattern = r"^(off|([1-9]|[12][0-9]|3[0-2])\+[1-8])$";
        ObjectBuilder::new()
            .schema_type(Type::String)
            .pattern(Some(pattern))
            .description(Some(meaning))
            .into()
    }
}

/// How many of each may fail now, whichever they are, with every title that can be read still whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct MayFail {
    /// Drives. Disks on one device count as one.
    pub devices: u32,
    /// Nodes.
    pub nodes: u32,
    /// Zones. A node without a zone is one by itself.
    pub zones: u32,
}
