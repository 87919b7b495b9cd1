"""A bounded resource that tenants, and their users, share."""

from proxy.errors import ProxyError

# A tenant, or a tenant and one of its users.
Owner = tuple[str, str | None]


class Pool:
    """An owner may hold a multiple of what is still free, so nobody can take the last of it.

    One tenant of several can reach four fifths, and one user a ninth. Anyone may hold `little`.
    """

    def __init__(self, name: str, total: int, little: int, tenants: int = 1) -> None:
        self.used = 0
        self._name = name
        self._total = total
        self._little = little
        self.is_multi_tenant = tenants > 1
        self._held: dict[Owner, int] = {}

    def take(self, owner: Owner, amount: int) -> None:
        free = self._total - self.used - amount
        by_tenant = self._held.get((owner[0], None), 0) + amount if self.is_multi_tenant else 0
        by_user = 0 if owner[1] is None else self._held.get(owner, 0) + amount
        if (
            free < 0
            or by_tenant > max(self._little, 4 * free)
            or by_user > max(self._little, free / 8)
        ):
            message = f"This caller's share of the server's {self._name} is used up."
            raise ProxyError(503, "overloaded", message, retry_after=1)
        self.add(owner, amount)

    def give_back(self, owner: Owner, amount: int) -> None:
        self.add(owner, -amount)

    def add(self, owner: Owner, amount: int) -> None:
        """For what cannot be refused."""
        self.used += amount
        for holder in (owner,) if owner[1] is None else (owner, (owner[0], None)):
            if held := self._held.pop(holder, 0) + amount:
                self._held[holder] = held
