package config

import (
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Endpoint is the way to the backend, with the login for the proxy's own commands.
type Endpoint struct {
	Network  string // "tcp" or "unix"; empty: supervise a private backend
	Address  string
	User     string
	Password string
}

// String gives the address alone, so that it is safe in any log or error.
func (e Endpoint) String() string {
	switch e.Network {
	case "":
		return "supervised"
	case "unix":
		return "unix://" + e.Address
	}
	return e.Address
}

// GoString keeps the password out of %#v too.
func (e Endpoint) GoString() string { return e.String() }

var errEndpointForm = errors.New("it must be host:port, redis://user:password@host:port or unix:///path")

// ParseEndpoint quotes no part of text in its errors: in a malformed URL, any
// part may be a piece of the password.
func ParseEndpoint(text string) (Endpoint, error) {
	if text == "" {
		return Endpoint{}, nil
	}
	scheme, rest, isURL := strings.Cut(text, "://")
	if !isURL {
		host, port, err := net.SplitHostPort(text)
		if err != nil || strings.ContainsAny(host, "/@ ") {
			return Endpoint{}, errEndpointForm
		}
		return tcpEndpoint(host, port)
	}
	switch strings.ToLower(scheme) {
	case "redis", "valkey":
		return parseRedisURL(text)
	case "rediss", "valkeys":
		return Endpoint{}, errors.New("the proxy does not speak TLS: run it beside the backend, and use a unix socket or a plain port on loopback")
	case "unix":
		// Taken as written, since % and # are ordinary in a path.
		if !strings.HasPrefix(rest, "/") || strings.Contains(rest, "?") {
			return Endpoint{}, errors.New("a socket is given as unix:///path, with three slashes and no options; its login goes in backend-user and backend-password")
		}
		return Endpoint{Network: "unix", Address: rest}, nil
	}
	return Endpoint{}, errEndpointForm
}

func parseRedisURL(text string) (Endpoint, error) {
	u, err := url.Parse(text)
	// An @ beyond the host means that a / ? or # in the password ended it early.
	if err != nil || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		return Endpoint{}, errors.New("the URL is malformed; if its password holds characters such as / ? # or %, percent-encode them or use backend-password")
	}
	if strings.Trim(u.Path, "/") != "" {
		return Endpoint{}, errors.New("leave out the database number: the proxy logs all databases, and each client selects its own")
	}
	if u.RawQuery != "" || u.Fragment != "" {
		return Endpoint{}, errors.New("the URL takes no options after ? or #")
	}
	port := u.Port()
	if port == "" {
		port = "6379"
	}
	e, err := tcpEndpoint(u.Hostname(), port)
	if err != nil {
		return Endpoint{}, err
	}
	if password, ok := u.User.Password(); ok {
		e.User, e.Password = u.User.Username(), password
	} else {
		// redis-cli reads redis://word@host as a password. Taking it for a user
		// name would put that password in messages.
		e.Password = u.User.Username()
	}
	return e, nil
}

func tcpEndpoint(host, port string) (Endpoint, error) {
	if host == "" {
		return Endpoint{}, errors.New("the host is missing; " + errEndpointForm.Error())
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return Endpoint{}, errors.New("the port must be a number from 1 to 65535")
	}
	return Endpoint{Network: "tcp", Address: net.JoinHostPort(host, port)}, nil
}
