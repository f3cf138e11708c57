//! The executables and libraries that a native event lists under `debug_meta.images`.

use std::fmt;

use debugid::{CodeId, DebugId};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Value};
use uuid::Uuid;

/// The format of a [`DebugImage`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ImageKind {
    /// Linux and Android.
    Elf,
    /// Apple platforms. The old type `apple` is read as this.
    #[serde(alias = "apple")]
    Macho,
    /// Windows.
    Pe,
    /// A .NET assembly.
    PeDotnet,
    /// A WebAssembly module.
    Wasm,
    /// A native image of any format.
    Symbolic,
}

/// An address in the crashed process, written as `0x7f5140527000`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:#x}", self.0)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A native image, read from any form that SDKs send and written in the normal one.
///
/// Reading fails only without a native `type`. A malformed field is left empty.
///
/// ```
/// use baton::protocol::DebugImage;
///
/// let image: DebugImage = serde_json::from_str(
///     r#"{
///         "type": "elf",
///         "code_id": "00112233445566778899aabbccddeeff01234567",
///         "image_size": "4096"
///     }"#,
/// )?;
/// assert_eq!(image.debug_id.unwrap().to_string(), "33221100-5544-7766-8899-aabbccddeeff");
/// assert_eq!(image.image_size, Some(4096));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Map<String, Value>")]
#[non_exhaustive]
pub struct DebugImage {
    /// The image's format.
    #[serde(rename = "type")]
    pub kind: ImageKind,
    /// Identifies the executable: a build id, `LC_UUID`, or timestamp and size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code_id: Option<CodeId>,
    /// The path of the executable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code_file: Option<String>,
    /// Identifies the debug information. For ELF and Mach-O it follows from `code_id` if missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_id: Option<DebugId>,
    /// The path of the debug information.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_file: Option<String>,
    /// The checksum of a portable PDB, as `ALGORITHM:hex`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_checksum: Option<String>,
    /// The CPU architecture.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arch: Option<String>,
    /// Where the image was loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_addr: Option<Address>,
    /// Its size in memory, in bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_size: Option<u64>,
    /// Where it would prefer to be loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_vmaddr: Option<Address>,
    /// All other fields.
    #[serde(flatten)]
    pub other: Map<String, Value>,
}

impl TryFrom<Map<String, Value>> for DebugImage {
    type Error = serde_json::Error;

    fn try_from(mut other: Map<String, Value>) -> Result<Self, Self::Error> {
        let type_name = other.shift_remove("type").unwrap_or_default();
        let kind = ImageKind::deserialize(&type_name)?;
        let mut id_names = &["debug_id", "id"][..];
        if type_name == "apple" {
            other.retain(|name, _| !matches!(name.as_str(), "cpu_type" | "cpu_subtype"));
            id_names = &["uuid", "debug_id", "id"];
        }
        // The first name that is present wins, and all are removed.
        let mut take = |names: &[&str]| {
            let mut first = None;
            for name in names {
                let removed = other.shift_remove(*name);
                first = first.or(removed);
            }
            first
        };
        let mut text = |names: &[&str]| take(names)?.as_str().map(String::from);

        let code_id = text(&["code_id"])
            .map(CodeId::new)
            .filter(|id| !id.is_nil());
        let debug_id = text(id_names).and_then(|id| id.parse().ok());
        Ok(Self {
            kind,
            debug_id: debug_id.or_else(|| derive_debug_id(kind, code_id.as_ref()?)),
            code_id,
            code_file: text(&["code_file", "name"]),
            debug_file: text(&["debug_file"]),
            debug_checksum: text(&["debug_checksum"]),
            arch: text(&["arch"]),
            image_addr: take(&["image_addr"]).and_then(address),
            image_size: take(&["image_size"]).and_then(size),
            image_vmaddr: take(&["image_vmaddr"]).and_then(address),
            other,
        })
    }
}

fn number_in_text(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

fn address(value: Value) -> Option<Address> {
    let wrapped = || value.as_i64().map(i64::cast_unsigned);
    value
        .as_u64()
        .or_else(wrapped)
        .or_else(|| number_in_text(value.as_str()?))
        .map(Address)
}

fn size(value: Value) -> Option<u64> {
    let truncated = || {
        value
            .as_f64()
            .filter(|size| *size >= 0.0)
            .map(|size| size as u64)
    };
    value
        .as_u64()
        .or_else(truncated)
        .or_else(|| number_in_text(value.as_str()?))
}

fn derive_debug_id(kind: ImageKind, code_id: &CodeId) -> Option<DebugId> {
    let uuid = match kind {
        ImageKind::Macho => super::parse_uuid(code_id.as_str())?,
        ImageKind::Elf => {
            let first_bytes = super::parse_uuid(&format!("{:0<32.32}", code_id.as_str()))?;
            Uuid::from_bytes_le(first_bytes.into_bytes())
        }
        _ => return None,
    };
    Some(DebugId::from_uuid(uuid))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn images_take_their_normal_form() {
        for (sent, want) in [
            (
                json!({
                    "type": "pe", "name": "a.dll", "id": "9C2A902B6FDF40AD8308588A41D572A0A",
                    "code_id": "5AB3-80", "image_addr": "4096", "image_size": "0x10",
                    "image_vmaddr": -1, "signer": {"by": 1},
                }),
                json!({
                    "type": "pe", "code_file": "a.dll",
                    "debug_id": "9c2a902b-6fdf-40ad-8308-588a41d572a0-a",
                    "code_id": "5ab380", "image_addr": "0x1000", "image_size": 16,
                    "image_vmaddr": "0xffffffffffffffff", "signer": {"by": 1},
                }),
            ),
            (
                json!({
                    "type": "apple", "name": "App",
                    "uuid": "9C2A902B6FDF40AD8308588A41D572A0", "cpu_type": 7,
                }),
                json!({
                    "type": "macho", "code_file": "App",
                    "debug_id": "9c2a902b-6fdf-40ad-8308-588a41d572a0",
                }),
            ),
            (
                json!({
                    "type": "elf", "code_id": "0102030405",
                    "image_addr": "nowhere", "image_size": 7.9,
                }),
                json!({
                    "type": "elf", "code_id": "0102030405",
                    "debug_id": "04030201-0005-0000-0000-000000000000", "image_size": 7,
                }),
            ),
        ] {
            assert_eq!(
                json!(serde_json::from_value::<DebugImage>(sent).unwrap()),
                want
            );
        }
        assert!(serde_json::from_value::<DebugImage>(json!({"type": "proguard"})).is_err());
    }
}
