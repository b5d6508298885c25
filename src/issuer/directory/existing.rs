//! Reads grants from an existing schema, with the operator's own SQL. It writes nothing.

use uuid::Uuid;

use super::{
    database::Database,
    error::{DirectoryError, Result},
    grants::{Branch, Grants, PlaceGrant, module_id},
    transaction::{TextRow, Transaction},
};
use crate::{
    issuer::config::{QueriesEntry, QueryEntry},
    settings::{ConfigError, Reveal, ensure, keywords},
    token::Id,
};

keywords! {
    pub enum Kind {
        User = "user",
        Branches = "branches",
        Modules = "modules",
        Permissions = "permissions",
        PlacePermissions = "place_permissions",
    }
}

pub struct Query {
    pub kind: Kind,
    /// The operator's SQL, inside ours. See [`Query::new`].
    sql: String,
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
            ensure(sql.contains("$1") && !sql.contains("$2"), &place, "it must use the parameter $1, and no other")?;
            let query = Query::new(kind, sql);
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

    /// Whether the `user` or the `branches` query has a row for `user`.
    pub async fn has_user(&self, user: &Id) -> Result<bool> {
        for source in &self.sources {
            for query in source.queries.iter().filter(|it| matches!(it.kind, Kind::User | Kind::Branches)) {
                match query.run(&mut source.database.snapshot().await?, user).await {
                    Ok(rows) if rows.is_empty() => {}
                    Ok(_) => return Ok(true),
                    // Most often the query casts the name to a GUID, and it is none.
                    Err(error) if error.is_permanent() => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(false)
    }

    pub async fn grants(&self, user: &Id, tenant: &Id) -> Result<Grants> {
        let mut grants = Grants::default();
        for source in &self.sources {
            let mut snapshot = source.database.snapshot().await?;
            for query in &source.queries {
                let rows = query.run(&mut snapshot, if query.kind == Kind::Modules { tenant } else { user }).await?;
                add_rows(&mut grants, query.kind, rows, tenant)?;
            }
        }
        Ok(grants)
    }
}

fn add_rows(grants: &mut Grants, kind: Kind, rows: Vec<TextRow>, tenant: &Id) -> Result<()> {
    let mut in_tenant = false;
    for row in rows {
        match kind {
            Kind::User => in_tenant |= row.take().map(|[its]| Id::new(&its))?.as_ref() == Some(tenant),
            Kind::Branches => grants.branches.push(Branch::from_row(row.take()?)?),
            Kind::Modules => grants.modules.extend(row.take().map(|[id]| module_id(&id))?),
            Kind::Permissions => grants.permissions.extend(row.take::<1>()?),
            Kind::PlacePermissions => {
                let [permission, company, branch] = row.take()?;
                grants.by_place.push(PlaceGrant::new(permission, &company, &branch)?);
            }
        }
    }
    if kind == Kind::User && !in_tenant { Err(DirectoryError::NoSuchUser) } else { Ok(()) }
}

impl Query {
    /// Each row starts with the query's name and its parameter, which proves whose it is. The outer join gives one
    /// row even for an empty result, so that this is proved too, and so that its columns can be counted.
    fn new(kind: Kind, sql: &str) -> Self {
        let sql = without_terminator(sql);
        let sql = format!(
            "SELECT '{kind}', $1, found.* FROM (SELECT 1) one \
             LEFT JOIN (SELECT 1 AS authz_found, theirs.* FROM (\n{sql}\n) theirs) found ON 1 = 1"
        );
        Self { kind, sql }
    }

    async fn run(&self, snapshot: &mut Transaction, parameter: &str) -> Result<Vec<TextRow>> {
        let wanted = match self.kind {
            Kind::Branches => 5,
            Kind::PlacePermissions => 3,
            Kind::User | Kind::Modules | Kind::Permissions => 1,
        };
        let mut rows = Vec::new();
        for row in snapshot.text_rows(&self.sql, &[parameter]).await? {
            let row = row.owned_by(&[self.kind.as_str(), parameter])?;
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
        match self.run(&mut database.snapshot().await?, &Uuid::nil().to_string()).await {
            Err(error @ DirectoryError::Database(_)) if error.is_permanent() => Err(DirectoryError::Misconfigured(
                format!("$1 is text, and every column must be text, an integer or a boolean; cast the others: {error}"),
            )),
            other => other.map(drop),
        }
    }
}

/// Cuts off a final semicolon and the comments after it, which a subquery cannot have.
fn without_terminator(sql: &str) -> &str {
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let (opening, closing) = match first {
            ';' if only_comments(rest) => return sql.strip_suffix(rest).unwrap_or(sql),
            '\'' => ("'", "'"),
            '"' => ("\"", "\""),
            _ if rest.starts_with("--") => ("--", "\n"),
            _ if rest.starts_with("/*") => ("/*", "*/"),
            _ => (rest.get(..first.len_utf8()).unwrap_or(rest), ""),
        };
        rest = rest.strip_prefix(opening).and_then(|it| it.split_once(closing)).map_or("", |(_, after)| after);
    }
    sql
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
