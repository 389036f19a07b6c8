CREATE TABLE products (
    id BIGINT PRIMARY KEY,
    category VARCHAR(40) NOT NULL,
    name VARCHAR(80) NOT NULL,
    cents INTEGER NOT NULL,
    version BIGINT NOT NULL
);

CREATE TABLE catalog (
    category VARCHAR(40) NOT NULL,
    id BIGINT NOT NULL,
    name VARCHAR(80) NOT NULL,
    cents INTEGER NOT NULL,
    PRIMARY KEY (category, id)
);

CREATE INDEX catalog_id ON catalog (id);

-- The newest version that the handler has seen of each product. A deleted product keeps its row here.
CREATE TABLE catalog_versions (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL
);
