//! Reads grants from an existing schema, with the operator's own SQL. It writes nothing.

use super::{
    database::Database,
    error::{DirectoryError, Result},
    grants::{Branch, Grants, Membership, PlaceGrant},
    passed_over::{Reason, RowKind},
    transaction::{TextRow, Transaction, stored_id},
};
use crate::{
    issuer::{
        config::{IdFormat, IdScope, QueriesEntry, QueryEntry},
        user::User,
    },
    settings::{ConfigError, Reveal, ensure, keywords},
    token::Id,
};

const NIL: &str = "00000000-0000-0000-0000-000000000000";

keywords! {
    pub enum QueryName {
        User = "user",
        Branches = "branches",
        Modules = "modules",
        Permissions = "permissions",
        PlacePermissions = "place_permissions",
        Subdomain = "subdomain",
    }
}

impl QueryName {
    /// Whether `$1` is the tenant, and not the user.
    fn is_by_tenant(self) -> bool {
        matches!(self, Self::Modules | Self::Subdomain)
    }

    /// Whether the query gives what a user holds, which can differ from tenant to tenant.
    fn gives_user_grants(self) -> bool {
        matches!(self, Self::Branches | Self::Permissions | Self::PlacePermissions)
    }

    /// How many columns the operator's SQL must give.
    fn columns(self) -> usize {
        match self {
            Self::Branches => 5,
            Self::PlacePermissions => 3,
            Self::User | Self::Modules | Self::Permissions | Self::Subdomain => 1,
        }
    }
}

pub struct OperatorQuery {
    pub kind: QueryName,
    /// The operator's SQL, as a subquery of ours. See [`OperatorQuery::new`].
    sql: String,
    /// Whether the SQL uses `$2`, the tenant, besides the user.
    takes_tenant: bool,
    /// An id that nobody has, and that any cast of an id accepts.
    nobody: &'static str,
}

/// The queries that one database answers, from one snapshot.
pub struct QueryGroup {
    url: String,
    pub database: Database,
    pub queries: Vec<OperatorQuery>,
}

pub struct Existing {
    pub groups: Vec<QueryGroup>,
}

impl Existing {
    /// `open` makes the pool for an address. A query that names no database uses `default_url`.
    pub fn load(
        entry: &QueriesEntry,
        format: IdFormat,
        default_url: &str,
        open: impl Fn(&str) -> Result<Database, ConfigError>,
        reveal: Reveal,
    ) -> Result<Self, ConfigError> {
        let all = [
            (QueryName::User, entry.user.as_ref()),
            (QueryName::Branches, Some(&entry.branches)),
            (QueryName::Modules, Some(&entry.modules)),
            (QueryName::Permissions, entry.permissions.as_ref()),
            (QueryName::PlacePermissions, entry.place_permissions.as_ref()),
            (QueryName::Subdomain, entry.subdomain.as_ref()),
        ];
        let mut groups =
            vec![QueryGroup { url: default_url.into(), database: open(default_url)?, queries: Vec::new() }];
        for (kind, entry) in all {
            let place = format!("queries.{kind}");
            let (sql, url) = match entry {
                None => continue,
                Some(QueryEntry::Sql(sql)) => (sql, default_url.to_owned()),
                Some(QueryEntry::Elsewhere { sql, url }) => {
                    (sql, url.text(reveal).map_err(|why| ConfigError::new("url", why).under(&place))?)
                }
            };
            // A query without `$1` would give every user everyone's rows.
            let fits = sql.contains("$1") && !sql.contains(if kind.is_by_tenant() { "$2" } else { "$3" });
            ensure(
                fits,
                &place,
                "it must use the parameter $1, and no other but $2, the tenant, where $1 is the user",
            )?;
            let query = OperatorQuery::new(kind, sql, format);
            match groups.iter_mut().find(|it| it.url == url) {
                Some(group) => group.queries.push(query),
                None => {
                    let database = open(&url).map_err(|error| error.under(&place))?;
                    groups.push(QueryGroup { url, database, queries: vec![query] });
                }
            }
        }
        groups.retain(|it| !it.queries.is_empty());
        Ok(Self { groups })
    }

    pub async fn check(&self) -> Result<()> {
        for group in &self.groups {
            for query in &group.queries {
                query.check(&group.database).await.map_err(|error| match error {
                    DirectoryError::Misconfigured(why) => {
                        DirectoryError::Misconfigured(format!("directory.queries.{}: {why}", query.kind))
                    }
                    other => other,
                })?;
            }
        }
        Ok(())
    }

    fn queries(&self) -> impl Iterator<Item = (&Database, &OperatorQuery)> {
        self.groups.iter().flat_map(|group| group.queries.iter().map(|query| (&group.database, query)))
    }

    /// Finds a query for a user's grants that lacks `$2`. It would give a user of several tenants their rows in all.
    pub fn query_ignoring_tenant(&self) -> Option<QueryName> {
        let (_, query) = self.queries().find(|(_, it)| it.kind.gives_user_grants() && !it.takes_tenant)?;
        Some(query.kind)
    }

    /// Where the settings show that one id can be in several tenants, every query for a user's grants must use `$2`.
    pub fn ensure_tenants_are_told_apart(&self, id_scope: IdScope) -> Result<(), ConfigError> {
        let finds_users_by_tenant = self.queries().any(|(_, it)| it.kind == QueryName::User && it.takes_tenant);
        let ids_can_repeat = id_scope == IdScope::Tenant || finds_users_by_tenant;
        if ids_can_repeat && let Some(kind) = self.query_ignoring_tenant() {
            let why = "a user's id can be in several tenants, so this must use $2, the tenant";
            return Err(ConfigError::new(format!("queries.{kind}"), why));
        }
        Ok(())
    }

    /// The `user` query, if it gives all of a user's tenants.
    pub fn listing(&self) -> Option<(&Database, &OperatorQuery)> {
        self.queries().find(|(_, it)| it.kind == QueryName::User && !it.takes_tenant)
    }

    pub async fn memberships(&self, user: &Id) -> Result<Option<Vec<Membership>>> {
        let Some((database, query)) = self.listing() else { return Ok(None) };
        let rows = query.run(&mut database.snapshot().await?, user, "").await?;
        let mut memberships = Vec::new();
        for id in tenants_in(rows)? {
            let subdomain = self.subdomain_of(&id).await?;
            memberships.push(Membership { id, subdomain });
        }
        Ok(Some(memberships))
    }

    async fn subdomain_of(&self, tenant: &Id) -> Result<Option<Id>> {
        let Some((database, query)) = self.queries().find(|(_, it)| it.kind == QueryName::Subdomain) else {
            return Ok(None);
        };
        let rows = query.run(&mut database.snapshot().await?, tenant, "").await?;
        let mut grants = Grants::default();
        apply_subdomain(rows, &mut grants)?;
        Ok(grants.subdomain)
    }

    /// Whether the `user` or the `branches` query has a row for `user`. Returns `None` if neither can be run, because
    /// each needs a tenant and none is given.
    pub async fn has_user(&self, user: &Id, tenant: Option<&Id>) -> Result<Option<bool>> {
        let mut found = None;
        for (database, query) in self.queries() {
            if !matches!(query.kind, QueryName::User | QueryName::Branches) {
                continue;
            }
            let tenant: &str = match tenant {
                Some(tenant) => tenant,
                None if query.takes_tenant => continue,
                None => "",
            };
            match query.run(&mut database.snapshot().await?, user, tenant).await {
                Ok(rows) if rows.is_empty() => found = Some(false),
                Ok(_) => return Ok(Some(true)),
                // Most often the query casts the name to a GUID, and the name is not one. Then there is no such user.
                Err(error) if error.is_permanent() => found = Some(false),
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    pub async fn grants(&self, user: &User) -> Result<Grants> {
        let mut grants = Grants::default();
        for group in &self.groups {
            let mut snapshot = group.database.snapshot().await?;
            for query in &group.queries {
                let id = if query.kind.is_by_tenant() { &user.tenant } else { &user.id };
                let rows = query.run(&mut snapshot, id, &user.tenant).await?;
                self.apply_rows(query.kind, rows, &user.tenant, &mut grants)?;
            }
        }
        Ok(grants)
    }

    /// Adds one query's rows to `grants`. The `user` query adds nothing, and may refuse the user.
    fn apply_rows(&self, kind: QueryName, rows: Vec<TextRow>, tenant: &Id, grants: &mut Grants) -> Result<()> {
        match kind {
            QueryName::User => {
                for _ in rows.iter().filter(|row| row.0.iter().all(String::is_empty)) {
                    grants.pass_over(RowKind::Tenant, "", Reason::Empty);
                }
                self.ensure_member(tenant, &tenants_in(rows)?)?;
            }
            QueryName::Subdomain => apply_subdomain(rows, grants)?,
            QueryName::Branches => {
                for row in rows {
                    grants.branches.push(Branch::from_row(row.take()?)?);
                }
            }
            QueryName::Modules => {
                for row in rows {
                    let [resource] = row.take()?;
                    grants.add_module(resource);
                }
            }
            QueryName::Permissions => {
                for row in rows {
                    let [permission] = row.take()?;
                    grants.add_permission(permission);
                }
            }
            QueryName::PlacePermissions => {
                for row in rows {
                    let [permission, company, branch] = row.take()?;
                    grants.by_place.push(PlaceGrant::new(permission, &company, &branch)?);
                }
            }
        }
        Ok(())
    }

    /// Refuses a user who is not in `tenant`, or who would also get the grants that they have in another tenant.
    fn ensure_member(&self, tenant: &Id, users_tenants: &[Id]) -> Result<()> {
        if !users_tenants.contains(tenant) {
            return Err(DirectoryError::NoSuchUser);
        }
        let is_in_another = users_tenants.iter().any(|other| other != tenant);
        if is_in_another && let Some(kind) = self.query_ignoring_tenant() {
            return Err(DirectoryError::SeveralTenants(kind.as_str()));
        }
        Ok(())
    }
}

/// Reads the rows of the `user` query. A row whose tenant is NULL is skipped.
fn tenants_in(rows: Vec<TextRow>) -> Result<Vec<Id>> {
    rows.iter().flat_map(|row| &row.0).filter(|id| !id.is_empty()).map(|id| stored_id(id)).collect()
}

/// Reads the rows of the `subdomain` query. If there are several, the last one counts.
fn apply_subdomain(mut rows: Vec<TextRow>, grants: &mut Grants) -> Result<()> {
    let Some(last) = rows.pop() else { return Ok(()) };
    for row in rows {
        let [name] = row.take()?;
        grants.pass_over(RowKind::Subdomain, name, Reason::NotTheLast);
    }
    let [name] = last.take()?;
    grants.set_subdomain(name);
    Ok(())
}

impl OperatorQuery {
    /// Wraps the operator's SQL. Each row then starts with the query's name and its parameters, which prove whose row
    /// it is, and a `1` if the operator's SQL gave it. An empty result becomes one row with NULL in place of that `1`,
    /// so that its owner and its number of columns can be checked too.
    fn new(kind: QueryName, sql: &str, format: IdFormat) -> Self {
        let (sql, takes_tenant) = (without_terminator(sql), uses_second_parameter(sql));
        let parameters = if takes_tenant { "$1, $2" } else { "$1" };
        let nobody = if format == IdFormat::Guid { NIL } else { "0" };
        let sql = format!(
            "SELECT '{kind}', {parameters}, found.* FROM (SELECT 1) one \
             LEFT JOIN (SELECT 1 AS authz_found, theirs.* FROM (\n{sql}\n) theirs) found ON 1 = 1"
        );
        Self { kind, sql, takes_tenant, nobody }
    }

    async fn run(&self, snapshot: &mut Transaction, id: &str, tenant: &str) -> Result<Vec<TextRow>> {
        let parameters = if self.takes_tenant { vec![id, tenant] } else { vec![id] };
        let wanted = self.kind.columns();
        let mut rows = Vec::new();
        for row in snapshot.text_rows(&self.sql, &parameters).await? {
            let row = row.owned_by(&[self.kind.as_str()])?.owned_by(&parameters)?;
            let given = row.0.len().saturating_sub(1);
            if given != wanted {
                return Err(DirectoryError::Misconfigured(format!("it must give {wanted} columns, and gives {given}")));
            }
            // The row that stands for an empty result has no `1`, and is dropped.
            if let Ok(found) = row.owned_by(&["1"]) {
                rows.push(found);
            }
        }
        Ok(rows)
    }

    /// Tries the query with an id that nobody has.
    pub async fn check(&self, database: &Database) -> Result<()> {
        let mut outcome = self.run(&mut database.snapshot().await?, self.nobody, self.nobody).await;
        if matches!(outcome, Err(DirectoryError::Database(_))) && self.nobody != NIL {
            // Some of a schema's ids may be GUIDs and others integers, so each mix is tried. One that runs is enough.
            for (id, tenant) in [(NIL, NIL), (NIL, "0"), ("0", NIL)] {
                outcome = self.run(&mut database.snapshot().await?, id, tenant).await.or(outcome);
            }
        }
        match outcome {
            Err(error @ DirectoryError::Database(_)) if error.is_permanent() => Err(DirectoryError::Misconfigured(
                format!("$1 is text, and every column must be text, an integer or a boolean; cast the others: {error}"),
            )),
            other => other.map(drop),
        }
    }
}

/// Steps through `sql`, and gives the remaining text at each step. A quoted text or a comment is one step, so no step
/// starts inside one.
fn positions(sql: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(sql), |rest| {
        let (opening, closing) = match rest.chars().next()? {
            '\'' => ("'", "'"),
            '"' => ("\"", "\""),
            _ if rest.starts_with("--") => ("--", "\n"),
            _ if rest.starts_with("/*") => ("/*", "*/"),
            first => (rest.get(..first.len_utf8())?, ""),
        };
        Some(rest.strip_prefix(opening)?.split_once(closing)?.1)
    })
}

/// A `$2` inside a comment or quotes does not count.
fn uses_second_parameter(sql: &str) -> bool {
    positions(sql).any(|rest| rest.starts_with("$2"))
}

/// Cuts off a final semicolon and the comments after it, which a subquery cannot have.
fn without_terminator(sql: &str) -> &str {
    positions(sql)
        .find(|rest| rest.starts_with(';') && only_comments(rest))
        .and_then(|it| sql.strip_suffix(it))
        .unwrap_or(sql)
}

fn only_comments(text: &str) -> bool {
    let text = text.trim_start_matches(|it: char| it == ';' || it.is_whitespace());
    let closing = if text.starts_with("--") {
        "\n"
    } else if text.starts_with("/*") {
        "*/"
    } else {
        return text.is_empty();
    };
    match text.split_once(closing) {
        Some((_comment, after)) => only_comments(after),
        None => true,
    }
}

#[cfg(test)]
mod tests {
    use super::without_terminator;

    #[test]
    fn only_a_final_semicolon_is_cut() {
        for (given, kept) in [
            ("SELECT é;\n", "SELECT é"),
            ("SELECT 1 -- it's one\n; /* end */ -- really; yes\n;", "SELECT 1 -- it's one\n"),
            ("SELECT ';--'", "SELECT ';--'"),
            ("SELECT 1; SELECT 2", "SELECT 1; SELECT 2"),
        ] {
            assert_eq!(without_terminator(given), kept);
        }
    }
}
