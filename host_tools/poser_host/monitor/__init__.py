"""A live site: gateway lines become records, which are saved, shown and published."""
