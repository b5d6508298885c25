//! The import file and the admin API's bodies, as written.
//! Lists stay unread here, so that each item's faults are found apart.

use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::settings::keywords;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Root {
    #[serde(rename = "tenants")]
    _tenants: List,
}

/// Stands for a list, whose items are read from the document itself.
type List = Vec<serde::de::IgnoredAny>;

fn yes() -> bool {
    true
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    /// A GUID. The admin API takes it from the path if it is left out.
    #[schema(required = false, value_type = uuid::Uuid)]
    pub id: String,
    pub subdomain: String,
    #[serde(default = "yes")]
    pub active: bool,
    #[serde(rename = "licences")]
    #[schema(value_type = Option<Vec<Licence>>)]
    _licences: Option<List>,
    #[serde(rename = "companies")]
    #[schema(value_type = Option<Vec<Company>>)]
    _companies: Option<List>,
    #[serde(rename = "roles")]
    #[schema(value_type = Option<Vec<Role>>)]
    _roles: Option<List>,
    /// The admin API leaves a tenant's users alone.
    #[serde(rename = "users")]
    #[schema(value_type = Option<Vec<Value>>)]
    _users: Option<List>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Licence {
    #[serde(rename = "type")]
    pub kind: String,
    pub payment: String,
    #[serde(rename = "resources")]
    #[schema(value_type = Option<Vec<Resource>>)]
    _resources: Option<List>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resource {
    /// Text, a number or null.
    pub id: Value,
    #[serde(default)]
    pub parent: Value,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Company {
    #[schema(value_type = uuid::Uuid)]
    pub id: String,
    pub name: String,
    #[serde(rename = "branches")]
    #[schema(value_type = Option<Vec<Branch>>)]
    _branches: Option<List>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Branch {
    #[schema(value_type = uuid::Uuid)]
    pub id: String,
    pub name: String,
    #[serde(default)]
    pub default: bool,
}

keywords! {
    #[derive(Default)]
    pub enum Scope { #[default] Own = "self", All = "all", }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Role {
    pub name: String,
    #[serde(default)]
    #[schema(value_type = String, example = "self")]
    pub scope: Scope,
    #[serde(default)]
    pub permissions: Vec<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// A GUID. The admin API takes it from the path if it is left out.
    #[schema(required = false, value_type = uuid::Uuid)]
    pub id: String,
    pub email: Option<String>,
    #[serde(default = "yes")]
    pub active: bool,
    #[serde(default)]
    pub branches: Vec<String>,
    #[serde(default)]
    pub roles: Vec<HeldRole>,
    /// The password itself, or a hash as in `password_hash`.
    #[schema(write_only)]
    pub password: Option<String>,
    /// Argon2, bcrypt, or ASP.NET Identity V2 or V3.
    #[schema(write_only)]
    pub password_hash: Option<String>,
    pub member: Option<String>,
    pub entity: Option<Entity>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected an id in quotes, or {id, type}")]
pub enum Entity {
    Id(String),
    Typed {
        id: String,
        #[serde(rename = "type")]
        kind: Option<String>,
    },
}

/// A role for every place, for one company, or for one branch.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a role's name, {role, company} or {role, branch}")]
pub enum HeldRole {
    Everywhere(String),
    Company { role: String, company: String },
    Branch { role: String, branch: String },
}
