def renew():
    pass
