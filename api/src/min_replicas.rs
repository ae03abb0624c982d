//! The fewest replicas with which new media is acknowledged, and the settings that include it.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use reqwest::Method;
use ropewalk_rope::RopeId;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, OneOfBuilder, Ref, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::{Client, ClientError, Parity, REPLICAS_MAX, Replicas, Settings, SettingsPatch};

const FIELD: &str = "min_replicas";

/// The fewest replicas with which an upload, an edit or the end of a recording is acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MinReplicas {
    /// Two if the cluster has two devices, working or not, and wants two replicas. Otherwise one.
    Auto,
    /// So many, from 1 to 8.
    Count(u8),
}

impl fmt::Display for MinReplicas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Count(count) => count.fmt(f),
        }
    }
}

impl FromStr for MinReplicas {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(count @ 1..=REPLICAS_MAX) => Ok(Self::Count(count)),
            _ if text == "auto" => Ok(Self::Auto),
            _ => Err(format!("give a number from 1 to {REPLICAS_MAX}, or \"auto\"")),
        }
    }
}

impl Serialize for MinReplicas {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Auto => serializer.serialize_str("auto"),
            Self::Count(count) => serializer.serialize_u8(*count),
        }
    }
}

impl<'de> Deserialize<'de> for MinReplicas {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let text = if value == "auto" { "auto".into() } else { value.to_string() };
        text.parse().map_err(de::Error::custom)
    }
}

impl ToSchema for MinReplicas {}

impl PartialSchema for MinReplicas {
    fn schema() -> RefOr<Schema> {
        let count =
            ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(1)).maximum(Some(REPLICAS_MAX));
        let auto = ObjectBuilder::new().schema_type(Type::String).enum_values(Some(["auto"]));
        let meaning = "The fewest replicas with which new media is acknowledged. `auto` is two if the cluster \
                       has two devices, working or not, and wants two replicas; otherwise it is one.";
        Schema::OneOf(OneOfBuilder::new().item(count).item(auto).description(Some(meaning)).build()).into()
    }
}

/// All the cluster's settings.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// Those that every cluster version has.
    #[serde(flatten)]
    pub base: Settings,
    /// It is 1 in a cluster that was upgraded from 0.1.0, until it is set.
    #[serde(default = "one")]
    pub min_replicas: MinReplicas,
    /// How long the trash keeps a title or a collection.
    #[serde(default = "thirty_days_s")]
    pub trash_keep_s: u64,
    /// Whether `DELETE` moves a title or a collection to the trash, and so is not final.
    #[serde(default)]
    pub delete_to_trash: bool,
    /// Whether titles that lack upright H.264 or stereo AAC gain it in the background.
    #[serde(default = "on")]
    pub fallback_renditions: bool,
    /// Whether viewing records are kept.
    #[serde(default = "on")]
    pub viewing_records: bool,
    /// How long a viewing record is kept after it last grew.
    #[serde(default = "year_s")]
    pub viewing_keep_s: u64,
    /// The sites that may put the player in a frame, such as `https://*.example.org`; empty for all.
    #[serde(default)]
    pub embed_sites: Vec<String>,
    /// Whether titles become stripes with parity, in place of replicas.
    #[serde(default)]
    pub parity: Parity,
    /// How long new media stays as replicas before that.
    #[serde(default = "week_s")]
    pub stripe_after_s: u64,
}

fn week_s() -> u64 {
    7 * 24 * 3600
}

fn year_s() -> u64 {
    365 * 24 * 3600
}

fn on() -> bool {
    true
}

fn thirty_days_s() -> u64 {
    30 * 24 * 3600
}

fn one() -> MinReplicas {
    MinReplicas::Count(1)
}

impl ClusterSettings {
    /// Without a `min_replicas`, one replica is enough.
    pub fn new(base: Settings, min_replicas: Option<MinReplicas>) -> Self {
        Self {
            base,
            min_replicas: min_replicas.unwrap_or_else(one),
            trash_keep_s: thirty_days_s(),
            delete_to_trash: false,
            fallback_renditions: on(),
            viewing_records: on(),
            viewing_keep_s: year_s(),
            embed_sites: Vec::new(),
            parity: Parity::default(),
            stripe_after_s: week_s(),
        }
    }
}

/// Changes to the [`ClusterSettings`]. What is absent stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClusterSettingsPatch {
    /// Changes to the settings that every cluster version has.
    #[serde(flatten)]
    pub base: SettingsPatch,
    /// At most `replicas`. It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_replicas: Option<MinReplicas>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trash_keep_s: Option<u64>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delete_to_trash: Option<bool>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fallback_renditions: Option<bool>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub viewing_records: Option<bool>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub viewing_keep_s: Option<u64>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub embed_sites: Option<Vec<String>>,
    /// It needs cluster version 2, and as many devices as a stripe has units.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parity: Option<Parity>,
    /// It needs cluster version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripe_after_s: Option<u64>,
}

/// Written out, because under `#[serde(flatten)]` an error would no longer name its field.
impl<'de> Deserialize<'de> for ClusterSettingsPatch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for ClusterSettingsPatch {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of settings")
    }

    fn visit_map<Fields: MapAccess<'de>>(mut self, fields: Fields) -> Result<Self, Fields::Error> {
        self.base = Deserialize::deserialize(MapAccessDeserializer::new(BaseFields(fields, &mut self)))?;
        Ok(self)
    }
}

/// Passes on the fields of a [`SettingsPatch`], and puts the others in the patch around it.
struct BaseFields<'a, Fields>(Fields, &'a mut ClusterSettingsPatch);

impl<'de, Fields: MapAccess<'de>> MapAccess<'de> for BaseFields<'_, Fields> {
    type Error = Fields::Error;

    fn next_key_seed<Key: DeserializeSeed<'de>>(
        &mut self,
        seed: Key,
    ) -> Result<Option<Key::Value>, Self::Error> {
        while let Some(name) = self.0.next_key::<String>()? {
            match name.as_str() {
                FIELD => self.1.min_replicas = self.0.next_value()?,
                "trash_keep_s" => self.1.trash_keep_s = self.0.next_value()?,
                "delete_to_trash" => self.1.delete_to_trash = self.0.next_value()?,
                "fallback_renditions" => self.1.fallback_renditions = self.0.next_value()?,
                "viewing_records" => self.1.viewing_records = self.0.next_value()?,
                "viewing_keep_s" => self.1.viewing_keep_s = self.0.next_value()?,
                "embed_sites" => self.1.embed_sites = self.0.next_value()?,
                "parity" => self.1.parity = self.0.next_value()?,
                "stripe_after_s" => self.1.stripe_after_s = self.0.next_value()?,
                _ => return seed.deserialize(name.into_deserializer()).map(Some),
            }
        }
        Ok(None)
    }

    fn next_value_seed<Value: DeserializeSeed<'de>>(
        &mut self,
        seed: Value,
    ) -> Result<Value::Value, Self::Error> {
        self.0.next_value_seed(seed)
    }
}

/// One object, since `allOf` would have [`SettingsPatch`] refuse the added field.
impl PartialSchema for ClusterSettingsPatch {
    fn schema() -> RefOr<Schema> {
        let mut schema = SettingsPatch::schema();
        if let RefOr::T(Schema::Object(object)) = &mut schema {
            let null = ObjectBuilder::new().schema_type(Type::Null);
            let either = OneOfBuilder::new().item(null).item(Ref::from_schema_name(MinReplicas::name()));
            object.properties.insert(FIELD.into(), Schema::OneOf(either.build()).into());
            let optional = |kind, meaning| {
                ObjectBuilder::new()
                    .schema_type(SchemaType::from_iter([kind, Type::Null]))
                    .description(Some(meaning))
            };
            let keep_s = optional(Type::Integer, "How long the trash keeps a title or a collection.");
            object.properties.insert("trash_keep_s".into(), keep_s.minimum(Some(0)).into());
            let to_trash = optional(Type::Boolean, "Whether `DELETE` only moves to the trash.");
            object.properties.insert("delete_to_trash".into(), to_trash.into());
            let fallback =
                optional(Type::Boolean, "Whether titles gain H.264 and stereo AAC in the background.");
            object.properties.insert("fallback_renditions".into(), fallback.into());
            let records = optional(Type::Boolean, "Whether viewing records are kept.");
            object.properties.insert("viewing_records".into(), records.into());
            let keep_s = optional(Type::Integer, "How long a viewing record is kept after it last grew.");
            object.properties.insert("viewing_keep_s".into(), keep_s.minimum(Some(1)).into());
            let sites = ArrayBuilder::new()
                .schema_type(SchemaType::from_iter([Type::Array, Type::Null]))
                .items(String::schema())
                .description(Some("The sites that may put the player in a frame; empty for all."));
            object.properties.insert("embed_sites".into(), sites.into());
            let null = ObjectBuilder::new().schema_type(Type::Null);
            let parity = OneOfBuilder::new().item(null).item(Ref::from_schema_name(Parity::name()));
            object.properties.insert("parity".into(), Schema::OneOf(parity.build()).into());
            let after_s =
                optional(Type::Integer, "How long new media stays as replicas before it is striped.");
            object.properties.insert("stripe_after_s".into(), after_s.minimum(Some(0)).into());
        }
        schema
    }
}

impl ToSchema for ClusterSettingsPatch {
    /// To a client it is the same type, with more fields.
    fn name() -> Cow<'static, str> {
        SettingsPatch::name()
    }

    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        SettingsPatch::schemas(schemas);
        schemas.push((MinReplicas::name().into(), MinReplicas::schema()));
        schemas.push((Parity::name().into(), Parity::schema()));
    }
}

/// A title's [`Replicas`], and how many it could have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RopeReplicas {
    /// Where they are.
    #[serde(flatten)]
    pub replicas: Replicas,
    /// How many of those wanted the cluster has disks for, working or not.
    pub possible: Option<u32>,
    /// The code of its stripes, if it has any. The disks of their shards are then among the items, as partial.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parity: Option<Parity>,
}

impl RopeReplicas {
    /// In a cluster with so many `disks`.
    pub fn new(replicas: Replicas, disks: usize) -> Self {
        let possible = replicas.wanted.min(disks.try_into().unwrap_or(u32::MAX));
        Self { replicas, possible: Some(possible), parity: None }
    }
}

impl Client {
    /// How many of a rope's wanted replicas the cluster has disks for. Release 0.1.0 does not say.
    pub async fn possible_replicas(&self, id: RopeId) -> Result<Option<u32>, ClientError> {
        let answer: RopeReplicas =
            self.fetch(self.call(Method::GET, &format!("ropes/{id}/replicas"))).await?;
        Ok(answer.possible)
    }

    /// All the cluster's settings.
    pub async fn cluster_settings(&self) -> Result<ClusterSettings, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/settings")).await
    }

    /// Changes any of the cluster's settings.
    pub async fn update_cluster_settings(
        &self,
        patch: &ClusterSettingsPatch,
    ) -> Result<ClusterSettings, ClientError> {
        self.fetch(self.call(Method::PATCH, "cluster/settings").json(patch)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(json: &str) -> Result<ClusterSettingsPatch, String> {
        let parsed = axum::Json::from_bytes(json.as_bytes());
        parsed.map(|patch| patch.0).map_err(|error| error.body_text())
    }

    #[test]
    fn a_patch_takes_old_and_new_fields_in_any_order_and_an_error_names_its_field() {
        let patch = parse(r#"{"replicas": 3, "min_replicas": 2, "rebalance": false}"#).unwrap();
        let base = SettingsPatch { replicas: Some(3), rebalance: Some(false), ..Default::default() };
        assert_eq!(
            patch,
            ClusterSettingsPatch { base, min_replicas: Some(MinReplicas::Count(2)), ..Default::default() }
        );
        assert_eq!(parse(&serde_json::to_string(&patch).unwrap()), Ok(patch));
        assert_eq!(parse(r#"{"min_replicas": "auto"}"#).unwrap().min_replicas, Some(MinReplicas::Auto));
        assert_eq!(parse(r#"{"min_replicas": null}"#), Ok(Default::default()));

        for bad in ["0", "9", "-1", "1.5", r#""2""#, "[]"] {
            let error = parse(&format!(r#"{{"min_replicas": {bad}}}"#)).unwrap_err();
            assert!(error.contains("min_replicas: give a number from 1 to 8"), "{error}");
        }
        assert!(parse(r#"{"rebalance": 7}"#).unwrap_err().contains("rebalance: invalid type"));
        assert!(parse(r#"{"replica": 7}"#).unwrap_err().contains("unknown field `replica`"));
    }
}
