"""Lets the stock `ryu-manager` start with current eventlet.

`ryu.app.wsgi` imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has dropped, and
`ryu-manager` imports that module before it loads any app. So `ryu_dcr.pth` imports this module
when the interpreter starts. It loads nothing, and does nothing until Ryu is imported.
"""

import sys


class SupplyAlreadyHandled:
    """An import finder that finds nothing, and supplies the name just before Ryu needs it."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "ryu.app.wsgi":
            import eventlet.wsgi

            vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", [])


sys.meta_path.insert(0, SupplyAlreadyHandled)
