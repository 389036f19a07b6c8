CREATE TABLE shardwright_log (
    key text COLLATE "C" PRIMARY KEY,
    value bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02);

CREATE TABLE shardwright_log_state (
    one boolean PRIMARY KEY DEFAULT true CHECK (one),
    format integer NOT NULL,
    version bigint NOT NULL DEFAULT 1,
    last_node integer NOT NULL DEFAULT 0,
    secret text NOT NULL
);

CREATE TABLE shardwright_log_nodes (
    id integer PRIMARY KEY,
    is_member boolean NOT NULL DEFAULT true,
    beat bigint NOT NULL DEFAULT 0,
    written bigint NOT NULL DEFAULT 0,
    card text
);

CREATE TABLE shardwright_log_locks (
    name text COLLATE "C" PRIMARY KEY,
    node integer NOT NULL
);

-- Applies a node's next group of writes, once, and only while it is a member. It is one statement, so that a
-- frozen node holds no lock here. An expulsion waits for the node's row, and so comes wholly before or after it.
CREATE FUNCTION shardwright_log_write_1(
    writer integer, turn bigint, removed text[], keys text[], contents bytea[], freed text[], wanted text[], is_news boolean,
    OUT outcome text, OUT granted text[]
) LANGUAGE plpgsql AS $$
BEGIN
    UPDATE shardwright_log_nodes SET written = turn WHERE id = writer AND is_member AND written = turn - 1;
    IF FOUND THEN
        IF cardinality(removed) > 0 THEN
            DELETE FROM shardwright_log WHERE key = ANY (removed);
        END IF;
        IF cardinality(keys) > 0 THEN
            INSERT INTO shardwright_log SELECT * FROM unnest(keys, contents)
                ON CONFLICT (key) DO UPDATE SET value = excluded.value;
        END IF;
        IF cardinality(freed) > 0 THEN
            DELETE FROM shardwright_log_locks WHERE name = ANY (freed) AND node = writer;
        END IF;
        IF cardinality(wanted) > 0 THEN
            INSERT INTO shardwright_log_locks SELECT unnest(wanted), writer ON CONFLICT DO NOTHING;
        END IF;
        IF is_news THEN
            UPDATE shardwright_log_state SET version = version + 1;
        END IF;
    ELSE
        -- A repeat writes too, so that its answer waits for the synchronous replicas as the first would have.
        UPDATE shardwright_log_nodes SET written = written WHERE id = writer AND is_member
            RETURNING CASE WHEN written < turn THEN 'behind' ELSE 'done' END INTO outcome;
        outcome := coalesce(outcome, 'expelled');
    END IF;
    outcome := coalesce(outcome, 'done');
    granted := '{}';
    IF cardinality(wanted) > 0 THEN
        granted := ARRAY(SELECT name FROM shardwright_log_locks WHERE name = ANY (wanted) AND node = writer);
    END IF;
END
$$;
