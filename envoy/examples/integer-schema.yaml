# The settings of an issuer that reads PostgreSQL tables in the manner of Odoo's: integer ids, no branches, and a user
# in several companies. Each company is its own one branch, and a top company with its subsidiaries is a tenant.
# Ids are compared as text, since a cast of $1 would take the user 07 for 7. Index `(id::text)` in a large table.
id_format: text
directory:
  url: {env: ERP_DIRECTORY_URL}
  queries:
    user: >
      SELECT DISTINCT top.id
      FROM res_users u
      JOIN res_company_users_rel held ON held.user_id = u.id
      JOIN res_company c ON c.id = held.cid
      JOIN res_company top ON top.id = COALESCE(c.parent_id, c.id)
      WHERE u.id::text = $1 AND u.active AND c.active AND top.active
    branches: >
      SELECT c.id, c.name, c.id, c.name, true
      FROM res_company_users_rel held
      JOIN res_company c ON c.id = held.cid
      WHERE held.user_id::text = $1 AND COALESCE(c.parent_id, c.id)::text = $2 AND c.active
    subdomain: SELECT subdomain FROM res_company WHERE id::text = $1
    modules: SELECT module_id FROM res_company_module_rel WHERE cid::text = $1
    permissions: >
      SELECT g.permission
      FROM res_groups_users_rel held
      JOIN res_groups g ON g.id = held.gid
      WHERE held.uid::text = $1 AND g.company_id::text = $2
