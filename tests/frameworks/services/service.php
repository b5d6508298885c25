<?php

function find(mixed $tree): Generator
{
    foreach (is_array($tree) || is_object($tree) ? $tree : [] as $key => $value) {
        if (in_array($key, ['companyId', 'branchId', 'userId'], true)) {
            yield [$key, $value];
        } else {
            yield from find($value);
        }
    }
}

$json = json_decode(file_get_contents('php://input'));
$method = $_SERVER['REQUEST_METHOD'];
if ($method === 'POST') {
    // The places that Laravel looks in.
    $fromJson = preg_match('~[/+]json~', $_SERVER['CONTENT_TYPE'] ?? '') ? $json->_method ?? null : null;
    $override = $_SERVER['HTTP_X_HTTP_METHOD_OVERRIDE'] ?? $fromJson ?? $_POST['_method'] ?? $_GET['_method'] ?? null;
    $method = is_string($override) ? strtoupper($override) : $method;
}
$report = [
    'case' => $_SERVER['HTTP_X_CASE'] ?? null,
    'method' => $method,
    'ids' => iterator_to_array(find([$_GET, $_POST, $json]), false),
    'json' => is_object($json),
];
file_put_contents('php://stdout', json_encode($report, JSON_INVALID_UTF8_SUBSTITUTE) . "\n");
http_response_code(204);
