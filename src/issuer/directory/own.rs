//! Reads grants from our own tables, in one snapshot. Every row starts with the ids that it was asked for.

use super::{
    database::Database,
    error::{DirectoryError, Result},
    grants::{Branch, Grants, PlaceGrant, module_id},
    transaction::stored_id,
};
use crate::token::Id;

/// Starts the `grants_hash` of a user who has roles by place. An older issuer's import rewrites the hash and leaves
/// those roles' rows behind, so without this they no longer count.
pub const HAS_PLACE_ROLES: &str = "places:";

const USER: &str = "
    SELECT COALESCE(u.id, $1), t.id, t.active, u.active, u.email, u.member_id, u.entity_id, u.entity_type, u.grants_hash
    FROM authz_tenants t LEFT JOIN authz_users u ON u.tenant_id = t.id AND u.id = $1
    WHERE t.id = $2";
const BRANCHES: &str = "
    SELECT held.user_id, c.tenant_id, c.id, c.name, b.id, b.name, b.is_default
    FROM authz_user_branches held
    JOIN authz_branches b ON b.id = held.branch_id
    JOIN authz_companies c ON c.id = b.company_id
    WHERE held.user_id = $1 AND c.tenant_id = $2";
const MODULES: &str = "SELECT tenant_id, module FROM authz_modules WHERE tenant_id = $1";
const ROLES: &str = "
    SELECT held.user_id, r.tenant_id, r.name, r.scope, p.permission
    FROM authz_user_roles held
    JOIN authz_roles r ON r.name = held.role AND r.tenant_id = $2
    LEFT JOIN authz_permissions p ON p.role = r.name AND p.tenant_id = r.tenant_id
    WHERE held.user_id = $1";
const PLACE_ROLES: &str = "
    SELECT held.user_id, r.tenant_id, r.name, r.scope, p.permission, held.company_id, held.branch_id
    FROM authz_user_place_roles held
    JOIN authz_roles r ON r.name = held.role AND r.tenant_id = $2
    LEFT JOIN authz_permissions p ON p.role = r.name AND p.tenant_id = r.tenant_id
    WHERE held.user_id = $1";

impl Database {
    /// By id, or by email in any tenant and any letter case.
    pub(super) async fn users_named(&self, name: &str) -> Result<Vec<Id>> {
        let sql = "SELECT id FROM authz_users WHERE id = $1
            UNION SELECT id FROM authz_users WHERE folded_email IN ($2, $3) AND folded_email <> ''";
        let [given, visible] = super::folded(name);
        self.rows(sql, &[name, &given, &visible]).await?.iter().map(|[id]| stored_id(id)).collect()
    }

    pub(super) async fn grants(&self, user: &Id, tenant: &Id, only_roles: Option<&[String]>) -> Result<Grants> {
        let mut snapshot = self.snapshot().await?;
        let row = snapshot.rows_of(USER, &[user, tenant]).await?.pop().ok_or(DirectoryError::NoSuchTenant)?;
        let [tenant_active, user_active, email, member, entity_id, entity_type, grants_hash] = row;
        if tenant_active != "1" {
            return Err(DirectoryError::NoSuchTenant);
        }
        if user_active != "1" {
            return Err(DirectoryError::NoSuchUser);
        }
        let mut grants = Grants { email, member, entity_id, entity_type, ..Grants::default() };
        for row in snapshot.rows_of(BRANCHES, &[user, tenant]).await? {
            grants.branches.push(Branch::from_row(row)?);
        }
        for [module] in snapshot.rows_of(MODULES, &[tenant]).await? {
            grants.modules.extend(module_id(&module));
        }
        let counts = |role: &String| only_roles.is_none_or(|only| only.contains(role));
        for [role, scope, permission] in snapshot.rows_of(ROLES, &[user, tenant]).await? {
            if counts(&role) {
                grants.add(Some((role, scope == "all")), permission);
            }
        }
        if grants_hash.starts_with(HAS_PLACE_ROLES) {
            for [role, scope, permission, company, branch] in snapshot.rows_of(PLACE_ROLES, &[user, tenant]).await? {
                if counts(&role) {
                    let mut grant = PlaceGrant::new(permission, &company, &branch)?;
                    grant.role = Some((role, scope == "all"));
                    grants.by_place.push(grant);
                }
            }
        }
        Ok(grants)
    }
}
