#!/usr/bin/env bash
# Makes one transfer, at most once. Usage: transfer.sh FROM TO CENTS [KEY]. README.md explains the rules.
set -euo pipefail
if [[ $# -gt 4 || ! "${1:-} ${2:-} ${3:-}" =~ ^[0-9]{1,15}\ [0-9]{1,15}\ [0-9]{1,15}$ ]]; then
    echo "Usage: transfer.sh FROM TO CENTS [KEY]" >&2
    exit 2
fi
: "${SHARDWRIGHT_URL:?}" "${SHARDWRIGHT_TOKEN:?}"

key=${4:-$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')}
echo "key: $key" >&2
body=$(jq -n --argjson from "$1" --argjson to "$2" --argjson cents "$3" '{timeout_ms: 5000, operations: [
    {sql: "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1", params: [$cents, $from], expect_rows: 1},
    {sql: "UPDATE accounts SET balance = balance + $1 WHERE id = $2", params: [$cents, $to], expect_rows: 1}]}')
headers=$(mktemp)
trap 'rm -f "$headers"' EXIT

# Gives nothing if the reply is not JSON.
field() { jq -r "$1" <<<"$reply" 2>/dev/null || true; }

deadline=$((SECONDS + ${RETRY_SECONDS:-30}))
backoff_ms=100 key_is_new=true unanswered=false
[[ -z ${4:-} ]] || key_is_new=false
while true; do
    : >"$headers"
    reply=$(curl --silent --max-time 10 --dump-header "$headers" "$SHARDWRIGHT_URL/v1/transactions" \
        -H "Authorization: Bearer $SHARDWRIGHT_TOKEN" -H "Idempotency-Key: $key" -d "$body") || reply=
    status=$(awk '/^HTTP\// { status = $2 } END { print status + 0 }' "$headers")
    state=$(field .state) retryable=$(field .error.retryable) cause=$(field .error.code)
    if [[ $status == 200 && $state == committed ]]; then
        echo "committed: $(field .id)"
        exit 0
    elif [[ $retryable != true && $retryable != false ]]; then
        cause="no answer" unanswered=true
    elif [[ $retryable == false ]] && ((status != 429 && status < 500)); then
        # Only `rolled_back` speaks for earlier tries, and not for one that may still be on its way.
        if [[ $unanswered == false && ($key_is_new == true || $state == rolled_back) ]]; then
            echo "refused: $cause"
            exit 3
        fi
        break
    fi
    retry_after=$(awk 'tolower($1) == "retry-after:" { seconds = $2 } END { print int(seconds) }' "$headers")
    wait_ms=$((retry_after * 1000 + backoff_ms / 2 + RANDOM % (backoff_ms / 2)))
    ((SECONDS + wait_ms / 1000 < deadline)) || break
    sleep "$((wait_ms / 1000)).$(printf %03d $((wait_ms % 1000)))"
    backoff_ms=$((backoff_ms < 1000 ? backoff_ms * 2 : 2000)) key_is_new=false
done
echo "outcome unknown ($cause): send it again with the key $key"
exit 4
