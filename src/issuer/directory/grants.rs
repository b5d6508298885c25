//! What a user may do, whichever kind of directory says so.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::error::{DirectoryError, Result};
use crate::{
    issuer::signer::add_claims,
    token::{BranchRef, parse_guid},
};

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Branch {
    pub company_id: Uuid,
    pub company_name: String,
    pub branch_id: Uuid,
    pub branch_name: String,
    #[serde(default)]
    pub is_default: bool,
}

impl Branch {
    pub(super) fn from_row([company_id, company_name, branch_id, branch_name, default]: [String; 5]) -> Result<Self> {
        let is_default = ["1", "true", "t"].iter().any(|it| it.eq_ignore_ascii_case(&default));
        Ok(Self { company_id: guid(&company_id)?, company_name, branch_id: guid(&branch_id)?, branch_name, is_default })
    }

    pub fn branch_ref(&self) -> BranchRef {
        BranchRef { company: self.company_id, branch: self.branch_id }
    }
}

/// A permission that counts only in one company or one branch.
#[derive(Debug)]
pub struct PlaceGrant {
    company: Option<Uuid>,
    branch: Option<Uuid>,
    /// Empty for a role that has none.
    permission: String,
    /// The role that gives it, and whether that has `scope: all`.
    pub(super) role: Option<(String, bool)>,
}

impl PlaceGrant {
    /// An empty id is an absent one. With neither, the place was lost on the way, and must not come to mean all.
    pub(super) fn new(permission: String, company: &str, branch: &str) -> Result<Self> {
        let optional = |text: &str| (!text.is_empty()).then(|| guid(text)).transpose();
        match (optional(company)?, optional(branch)?) {
            (None, None) => Err(DirectoryError::Failed("a permission for one place names no company or branch".into())),
            (company, branch) => Ok(Self { company, branch, permission, role: None }),
        }
    }

    fn covers(&self, place: BranchRef) -> bool {
        self.company.is_none_or(|it| it == place.company) && self.branch.is_none_or(|it| it == place.branch)
    }
}

/// What a user may do. Only our own tables fill in the fields after `by_place`.
#[derive(Debug, Default)]
pub struct Grants {
    pub branches: Vec<Branch>,
    pub modules: Vec<i64>,
    pub permissions: Vec<String>,
    /// These count for nothing until [`Self::with_roles_at`] is given a place.
    pub by_place: Vec<PlaceGrant>,
    pub roles: Vec<String>,
    /// Whether one of the roles has `scope: all`.
    pub all_records: bool,
    pub email: String,
    pub member: String,
    pub entity_id: String,
    pub entity_type: String,
}

impl Grants {
    /// The grants for a token that is good in one branch only.
    pub fn with_roles_at(mut self, place: BranchRef) -> Self {
        for grant in std::mem::take(&mut self.by_place).into_iter().filter(|it| it.covers(place)) {
            self.add(grant.role, grant.permission);
        }
        self.sorted()
    }

    pub(super) fn add(&mut self, role: Option<(String, bool)>, permission: String) {
        if let Some((name, all_records)) = role {
            self.all_records |= all_records;
            self.roles.push(name);
        }
        self.permissions.extend(Some(permission).filter(|it| !it.is_empty()));
    }

    /// The claims that say who a local user is.
    pub fn person_claims(&self) -> Value {
        let mut claims = json!({"roles": self.roles, "access_scope": if self.all_records { "all" } else { "self" }});
        add_claims(
            &mut claims,
            json!({"email": self.email, "member_id": self.member, "entity_id": self.entity_id, "entity_type": self.entity_type}),
        );
        claims
    }

    /// The same order from every source, whatever its collation.
    pub(super) fn sorted(mut self) -> Self {
        let order =
            |it: &Branch| (it.company_name.to_lowercase(), it.company_id, it.branch_name.to_lowercase(), it.branch_id);
        self.branches.sort_by_cached_key(order);
        self.branches.dedup_by_key(|it| it.branch_ref());
        self.modules.sort_unstable();
        self.modules.dedup();
        for names in [&mut self.permissions, &mut self.roles] {
            names.sort_unstable();
            names.dedup();
        }
        self
    }
}

/// Only a resource whose id is an integer is a module.
pub fn module_id(resource: &str) -> Option<i64> {
    resource.trim().parse::<i32>().ok().map(Into::into)
}

fn guid(text: &str) -> Result<Uuid> {
    parse_guid(text).ok_or_else(|| DirectoryError::Failed("a company or branch id is no GUID".into()))
}
