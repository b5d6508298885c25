//! The parts of a principal.

use crate::settings::keywords;

keywords! {
    /// A part of the principal.
    pub enum Field {
        User = "user",
        Tenant = "tenant",
        Email = "email",
        Company = "company",
        Branch = "branch",
        Modules = "modules",
        Permissions = "permissions",
        Roles = "roles",
        Member = "member",
        Branches = "branches",
        TokenScope = "token_scope",
        AccessScope = "access_scope",
        EntityId = "entity_id",
        EntityType = "entity_type",
        RequestId = "request_id",
        CorrelationId = "correlation_id",
    }
}
