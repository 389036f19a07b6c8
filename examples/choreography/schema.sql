CREATE TABLE orders (
    id BIGINT PRIMARY KEY,
    customer VARCHAR(40) NOT NULL,
    item VARCHAR(40) NOT NULL,
    quantity INTEGER NOT NULL CHECK (quantity > 0),
    cents INTEGER NOT NULL CHECK (cents >= 0),
    status VARCHAR(10) NOT NULL
);

CREATE TABLE stock (
    item VARCHAR(40) PRIMARY KEY,
    quantity INTEGER NOT NULL
);

CREATE TABLE balances (
    customer VARCHAR(40) PRIMARY KEY,
    cents INTEGER NOT NULL
);
