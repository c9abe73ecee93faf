// Package proxy stands between Redis clients and a backend, and logs what the
// backend executes before any client learns of it.
//
// One gnet event loop owns all state. Whatever blocks (dialling, the proxy's own
// questions to the backend, a slow client's socket, the disk) runs on other
// goroutines, which post their results back to the loop.
//
// # Links
//
// A link is a connection to the backend. Each client has its own, which holds
// its login, database, transaction and subscriptions, so that the backend
// itself answers for them. Clients with the same login, database and protocol
// also share a lane, which carries their ordinary commands in few system calls.
// A lane only saves work: without one a client uses its own link. A client has
// commands in flight on one link at a time, so its replies come in order.
//
// # Order
//
// Only the link that holds the turn has writes in flight (turn.go). The order of
// their replies is thus the order of execution, and the shadow sees it.
//
// # Holding replies
//
// Writes are numbered as they are sent. Each reply needs some number to be
// safe: a write its own, a read the last that it could have seen (ledger.go). It
// waits in the client's outbox until the log has released that write (outbox.go).
//
// # Roles
//
// While the backend is a replica, its stream feeds the shadow in place of the
// replies (follow.go). role.go goes from one way to the other.
package proxy
