// Package backend is the proxy's own talk with the server behind it: finding
// out who it is, restoring the log into it, adopting what it holds, and opening
// connections for clients. All of it blocks, and belongs off the event loop.
//
// A Session stands for one server process, known by its run_id. A backend
// without persistence comes back empty at the same address, so no connection is
// trusted until it is shown to reach that process. When it cannot be, the error
// is ErrGone and the caller starts over with Connect. Every other error, but
// that of a context, needs an operator.
package backend
