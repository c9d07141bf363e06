TABLE = {f"item-{number}": {"price": number / 100, "tags": [str(number)]} for number in range(100_000)}


def total():
    return sum(entry["price"] for entry in TABLE.values())
