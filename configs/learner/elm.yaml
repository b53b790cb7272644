name: elm
hidden: 500
