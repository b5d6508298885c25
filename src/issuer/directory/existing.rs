//! Reads grants from an existing schema, with the operator's own SQL. It writes nothing.

use super::{
    database::Database,
    error::{DirectoryError, Result},
    grants::{Branch, Grants, Membership, PlaceGrant, module_id},
    transaction::{TextRow, Transaction, stored_id},
};
use crate::{
    issuer::{
        config::{IdFormat, QueriesEntry, QueryEntry},
        user::User,
    },
    settings::{ConfigError, Reveal, ensure, keywords},
    token::Id,
};

const NIL: &str = "00000000-0000-0000-0000-000000000000";

keywords! {
    pub enum Kind {
        User = "user",
        Branches = "branches",
        Modules = "modules",
        Permissions = "permissions",
        PlacePermissions = "place_permissions",
        Subdomain = "subdomain",
    }
}

impl Kind {
    /// Whether `$1` is the tenant, and not the user.
    fn is_by_tenant(self) -> bool {
        matches!(self, Self::Modules | Self::Subdomain)
    }
}

pub struct Query {
    pub kind: Kind,
    /// The operator's SQL, inside ours. See [`Query::new`].
    sql: String,
    /// Whether it takes the tenant, `$2`, besides the user.
    takes_tenant: bool,
    /// An id that nobody has, and that any cast of an id accepts.
    nobody: &'static str,
}

/// The queries that one database answers, from one snapshot.
pub struct Source {
    url: String,
    pub database: Database,
    pub queries: Vec<Query>,
}

pub struct Existing {
    pub sources: Vec<Source>,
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
            (Kind::User, entry.user.as_ref()),
            (Kind::Branches, Some(&entry.branches)),
            (Kind::Modules, Some(&entry.modules)),
            (Kind::Permissions, entry.permissions.as_ref()),
            (Kind::PlacePermissions, entry.place_permissions.as_ref()),
            (Kind::Subdomain, entry.subdomain.as_ref()),
        ];
        let mut sources = vec![Source { url: default_url.into(), database: open(default_url)?, queries: Vec::new() }];
        for (kind, entry) in all {
            let place = format!("queries.{kind}");
            let (sql, url) = match entry {
                None => continue,
                Some(QueryEntry::Sql(sql)) => (sql, default_url.to_owned()),
                Some(QueryEntry::Elsewhere { sql, url }) => {
                    (sql, url.text(reveal).map_err(|why| ConfigError::new("url", why).under(&place))?)
                }
            };
            // Without it, every user would get everyone's rows.
            let fits = sql.contains("$1") && !sql.contains(if kind.is_by_tenant() { "$2" } else { "$3" });
            ensure(
                fits,
                &place,
                "it must use the parameter $1, and no other but $2, the tenant, where $1 is the user",
            )?;
            let query = Query::new(kind, sql, format);
            match sources.iter_mut().find(|it| it.url == url) {
                Some(source) => source.queries.push(query),
                None => {
                    let database = open(&url).map_err(|error| error.under(&place))?;
                    sources.push(Source { url, database, queries: vec![query] });
                }
            }
        }
        sources.retain(|it| !it.queries.is_empty());
        Ok(Self { sources })
    }

    pub async fn check(&self) -> Result<()> {
        for source in &self.sources {
            for query in &source.queries {
                query.check(&source.database).await.map_err(|error| match error {
                    DirectoryError::Misconfigured(why) => {
                        DirectoryError::Misconfigured(format!("directory.queries.{}: {why}", query.kind))
                    }
                    other => other,
                })?;
            }
        }
        Ok(())
    }

    fn queries(&self) -> impl Iterator<Item = (&Database, &Query)> {
        self.sources.iter().flat_map(|source| source.queries.iter().map(|query| (&source.database, query)))
    }

    /// A query that would give a user of several tenants their rows in all of them.
    pub fn tenant_blind(&self) -> Option<Kind> {
        self.queries()
            .map(|(_, it)| it)
            .find(|it| !it.takes_tenant && it.kind != Kind::User && !it.kind.is_by_tenant())
            .map(|it| it.kind)
    }

    pub fn finds_users_by_tenant(&self) -> bool {
        self.queries().any(|(_, it)| it.kind == Kind::User && it.takes_tenant)
    }

    /// The `user` query, if it gives all of a user's tenants.
    pub fn listing(&self) -> Option<(&Database, &Query)> {
        self.queries().find(|(_, it)| it.kind == Kind::User && !it.takes_tenant)
    }

    pub async fn memberships(&self, user: &Id) -> Result<Option<Vec<Membership>>> {
        let Some((database, query)) = self.listing() else { return Ok(None) };
        let (rows, mut all) = (query.run(&mut database.snapshot().await?, user, "").await?, Vec::new());
        for id in tenants_in(rows)? {
            let mut grants = Grants::default();
            for (database, query) in self.queries().filter(|(_, it)| it.kind == Kind::Subdomain) {
                add_rows(&mut grants, query.kind, query.run(&mut database.snapshot().await?, &id, "").await?)?;
            }
            all.push(Membership { id, subdomain: grants.subdomain });
        }
        Ok(Some(all))
    }

    /// Whether the `user` or the `branches` query has a row for `user`. `None` if they need a tenant, and there is none.
    pub async fn has_user(&self, user: &Id, tenant: Option<&Id>) -> Result<Option<bool>> {
        let mut found = None;
        let can_tell =
            |it: &Query| matches!(it.kind, Kind::User | Kind::Branches) && (tenant.is_some() || !it.takes_tenant);
        for (database, query) in self.queries().filter(|(_, it)| can_tell(it)) {
            match query.run(&mut database.snapshot().await?, user, tenant.map_or("", |it| it)).await {
                Ok(rows) if !rows.is_empty() => return Ok(Some(true)),
                // Most often the query casts the name to a GUID, and it is none.
                Err(error) if !error.is_permanent() => return Err(error),
                _ => found = Some(false),
            }
        }
        Ok(found)
    }

    pub async fn grants(&self, User { tenant, id }: &User) -> Result<Grants> {
        let mut grants = Grants::default();
        for source in &self.sources {
            let mut snapshot = source.database.snapshot().await?;
            for query in &source.queries {
                let rows =
                    query.run(&mut snapshot, if query.kind.is_by_tenant() { tenant } else { id }, tenant).await?;
                if query.kind != Kind::User {
                    add_rows(&mut grants, query.kind, rows)?;
                    continue;
                }
                let all = tenants_in(rows)?;
                all.iter().find(|it| *it == tenant).ok_or(DirectoryError::NoSuchUser)?;
                if let Some(kind) = self.tenant_blind().filter(|_| all.iter().any(|it| it != tenant)) {
                    return Err(DirectoryError::SeveralTenants(kind.as_str()));
                }
            }
        }
        Ok(grants)
    }
}

/// A row whose tenant is NULL is none.
fn tenants_in(rows: Vec<TextRow>) -> Result<Vec<Id>> {
    rows.iter().flat_map(|row| &row.0).filter(|id| !id.is_empty()).map(|id| stored_id(id)).collect()
}

fn add_rows(grants: &mut Grants, kind: Kind, rows: Vec<TextRow>) -> Result<()> {
    for row in rows {
        match kind {
            Kind::User => {}
            Kind::Subdomain => grants.subdomain = row.take().map(|[name]| Id::new(&name.to_ascii_lowercase()))?,
            Kind::Branches => grants.branches.push(Branch::from_row(row.take()?)?),
            Kind::Modules => grants.modules.extend(row.take().map(|[id]| module_id(&id))?),
            Kind::Permissions => grants.permissions.extend(row.take::<1>()?),
            Kind::PlacePermissions => {
                let [permission, company, branch] = row.take()?;
                grants.by_place.push(PlaceGrant::new(permission, &company, &branch)?);
            }
        }
    }
    Ok(())
}

impl Query {
    /// Each row starts with the query's name and its parameter, which proves whose it is. The outer join gives one
    /// row even for an empty result, so that this is proved too, and so that its columns can be counted.
    fn new(kind: Kind, sql: &str, format: IdFormat) -> Self {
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
        let parameters = Vec::from_iter([id].into_iter().chain(self.takes_tenant.then_some(tenant)));
        let wanted = match self.kind {
            Kind::Branches => 5,
            Kind::PlacePermissions => 3,
            Kind::User | Kind::Modules | Kind::Permissions | Kind::Subdomain => 1,
        };
        let mut rows = Vec::new();
        for row in snapshot.text_rows(&self.sql, &parameters).await? {
            let row = row.owned_by(&[self.kind.as_str()])?.owned_by(&parameters)?;
            let given = row.0.len().saturating_sub(1);
            if given != wanted {
                return Err(DirectoryError::Misconfigured(format!("it must give {wanted} columns, and gives {given}")));
            }
            rows.extend(row.owned_by(&["1"]).ok());
        }
        Ok(rows)
    }

    /// Tries the query with an id that nobody has.
    pub async fn check(&self, database: &Database) -> Result<()> {
        let mut outcome = self.run(&mut database.snapshot().await?, self.nobody, self.nobody).await;
        if matches!(outcome, Err(DirectoryError::Database(_))) {
            // Some of a schema's ids may be GUIDs, and others integers.
            for (id, tenant) in [(NIL, NIL), (NIL, "0"), ("0", NIL)].into_iter().filter(|_| self.nobody != NIL) {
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

/// Each rest of `sql` that starts outside quotes and comments, or at the opening of one.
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

/// A `$2` in a comment tells no tenants apart.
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
    let closing = if text.starts_with("--") { "\n" } else { "*/" };
    text.is_empty()
        || (text.starts_with("--") || text.starts_with("/*"))
            && text.split_once(closing).is_none_or(|(_, after)| only_comments(after))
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
