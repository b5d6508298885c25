const express = require("express");
const methodOverride = require("method-override");
const multer = require("multer");

const NAMES = ["companyId", "branchId", "userId"];

function find(tree) {
  if (tree === null || typeof tree !== "object") return [];
  return Object.entries(tree).flatMap(([key, value]) => (NAMES.includes(key) ? [[key, value]] : find(value)));
}

const app = express();
app.set("query parser", "extended");
app.use(express.urlencoded({ extended: true }), express.json(), multer().any());
for (const source of ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override", "_method"]) {
  app.use(methodOverride(source));
}
app.use(methodOverride((request) => request.body?._method));
app.use((request, response) => {
  const { method, query, body } = request;
  const json = Boolean(request.is("json") && Number(request.get("content-length") ?? 1) && !Array.isArray(body));
  console.log(JSON.stringify({ case: request.get("x-case"), method, ids: find([query, body]), json }));
  response.status(204).end();
});
app.use((_error, _request, response, _next) => response.status(400).end());
app.listen(Number(process.argv[2]), "127.0.0.1");
