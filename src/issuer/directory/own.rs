//! Reads grants from our own tables, in one snapshot. Every row starts with the ids that it was asked for.

use super::{
    database::Database,
    error::{DirectoryError, Result},
    grants::{Branch, GrantingRole, Grants, Membership, PlaceGrant, module_id},
    row_keys::{SEPARATOR, id_in, user_parameters},
    transaction::stored_id,
};
use crate::{issuer::user::User, token::Id};

/// The prefix of `grants_hash` for a user who has roles by place. Those roles count only while the prefix is there:
/// an older issuer's import rewrites the hash without it, and leaves the roles' rows behind.
pub const HAS_PLACE_ROLES: &str = "places:";

const USER: &str = "
    SELECT t.id, $2, $3, t.active, u.id, u.active, u.email, u.member_id, u.entity_id, u.entity_type, u.grants_hash
    FROM authz_tenants t LEFT JOIN authz_users u ON u.tenant_id = t.id AND u.id IN ($2, $3)
    WHERE t.id = $1";
/// Selects the users with the id `$1`, whether their key has the tenant in it or not. `$2` is the separator.
const WITH_ID: &str =
    "FROM authz_tenants t JOIN authz_users u ON u.id IN ($1, t.id || $2 || $1) AND u.tenant_id = t.id";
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
    /// Finds users in every tenant by id, or by email in any letter case.
    pub(super) async fn users_named(&self, name: &str) -> Result<Vec<User>> {
        let sql = format!(
            "SELECT t.id, u.id {WITH_ID}
            UNION SELECT tenant_id, id FROM authz_users WHERE folded_email IN ($3, $4) AND folded_email <> ''"
        );
        let [given, visible] = super::folded(name);
        let rows = self.rows(&sql, &[name, &SEPARATOR.to_string(), &given, &visible]).await?;
        rows.iter().map(|[tenant, key]| Ok(User { tenant: stored_id(tenant)?, id: stored_id(id_in(key))? })).collect()
    }

    pub(super) async fn memberships(&self, user: &Id) -> Result<Vec<Membership>> {
        let sql = format!("SELECT $1, $2, t.id, t.subdomain {WITH_ID} WHERE t.active = 1 AND u.active = 1");
        let rows = self.snapshot().await?.rows_of(&sql, &[user, &SEPARATOR.to_string()]).await?;
        rows.iter().map(|[id, subdomain]| Membership::new(id, subdomain)).collect()
    }

    pub(super) async fn grants(&self, user: &User, only_roles: Option<&[String]>) -> Result<Grants> {
        let (mut snapshot, [tenant, plain, scoped]) = (self.snapshot().await?, user_parameters(user));
        let row =
            snapshot.rows_of(USER, &[&tenant, &plain, &scoped]).await?.pop().ok_or(DirectoryError::NoSuchTenant)?;
        let [tenant_active, key, user_active, email, member, entity_id, entity_type, grants_hash] = row;
        let (user, tenant) = (key.as_str(), tenant.as_str());
        if tenant_active != "1" {
            return Err(DirectoryError::NoSuchTenant);
        }
        if user_active != "1" {
            return Err(DirectoryError::NoSuchUser);
        }
        let mut grants = Grants { email, member, entity_id, entity_type, ..Grants::default() };
        for [company, company_name, branch, name, default] in snapshot.rows_of(BRANCHES, &[user, tenant]).await? {
            grants.branches.push(Branch::from_row([
                id_in(&company).into(),
                company_name,
                id_in(&branch).into(),
                name,
                default,
            ])?);
        }
        for [module] in snapshot.rows_of(MODULES, &[tenant]).await? {
            grants.modules.extend(module_id(&module));
        }
        let counts = |role: &String| only_roles.is_none_or(|only| only.contains(role));
        for [role, scope, permission] in snapshot.rows_of(ROLES, &[user, tenant]).await? {
            if counts(&role) {
                grants.add(Some(GrantingRole::new(role, &scope)), permission);
            }
        }
        if grants_hash.starts_with(HAS_PLACE_ROLES) {
            for [role, scope, permission, company, branch] in snapshot.rows_of(PLACE_ROLES, &[user, tenant]).await? {
                if counts(&role) {
                    let mut grant = PlaceGrant::new(permission, id_in(&company), id_in(&branch))?;
                    grant.role = Some(GrantingRole::new(role, &scope));
                    grants.by_place.push(grant);
                }
            }
        }
        Ok(grants)
    }
}
